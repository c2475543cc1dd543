"""The mask and pattern of Neural Cleanse (Wang et al. 2019), and of TABOR (Guo et al. 2019).

Adam lowers the cross-entropy of the target plus a weight times the mask's size. The weight rises
while the trigger works and falls while it does not, and the smallest working mask is kept.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import laplace
from scipy.special import expit

from bdscan.engines.base import Engine, Stamped, margins
from bdscan.search.samples import Effort, Goal, Samples, sample_batches
from bdscan.support.arrays import Floats, Ints
from bdscan.support.vectors import per_item, unit
from bdscan.triggers.patch import Patch

EFFORT = Effort(steps=200, batch=10)
_RATE, _PATIENCE, _WORKS = 0.1, 5, 0.9
_FIRST_WEIGHT, _UP, _DOWN = 1e-3, 1.5, 1.5**-1.5
# TABOR's further penalties, relative to that on the mask's size. They are not tuned.
_LARGE, _SCATTERED, _BLOCKING = 0.5, 0.5, 1.0


def _slopes(
    engine: Engine, samples: Samples, stamped: Stamped, targets: Ints
) -> tuple[Floats, Floats]:
    """The gradient of the mean cross-entropy by each stamped image, and the share of hits."""
    logits, gradient = engine.gradient(stamped, targets)
    margin = margins(logits, targets.repeat(stamped.index.shape[1]))
    gradient = per_item(-expit(-margin) / stamped.index.shape[1], gradient) * gradient
    hits = logits.argmax(1).reshape(stamped.index.shape) == targets[:, None]
    return gradient.reshape(*stamped.index.shape, *samples.shape), hits.mean(1)


def _blocking(engine: Engine, samples: Samples, index: Ints, mask: Floats) -> Floats:
    """TABOR's pull on a mask that hides what the model needs to know an image's own class."""
    stamped = Stamped(
        samples.pool, index[:, None], np.zeros((len(mask), *samples.shape), "f"), mask
    )
    slopes = _slopes(engine, samples, stamped, samples.labels[index])[0][:, 0]
    return np.asarray(-(slopes * samples.fetch(index)).sum(1, keepdims=True))


def _descend(
    engine: Engine, samples: Samples, index: Ints, targets: Ints, raw: Floats, tabor: bool
) -> list[Floats]:
    """Channel 0 of `raw` is the mask and the others the pattern, both before a sigmoid."""
    mean, power, best = np.zeros_like(raw), np.zeros_like(raw), expit(2 * raw)
    weight, smallest = np.full(len(raw), _FIRST_WEIGHT), np.full(len(raw), np.inf)
    recent = []
    for step in range(1, index.shape[1] + 1):
        both, batch = expit(2 * raw), index[:, step - 1]
        mask, pattern = both[:, :1], both[:, 1:]
        stamped = Stamped(samples.pool, batch, mask * pattern, mask)
        slopes, hits = _slopes(engine, samples, stamped, targets)
        by_mask = (slopes * (pattern[:, None] - samples.fetch(batch))).sum((1, 2))[:, None]
        penalty = np.ones_like(mask)
        if tabor:
            penalty += _LARGE * unit(mask) - _SCATTERED * laplace(mask, axes=(2, 3))
            by_mask += _BLOCKING * _blocking(engine, samples, batch[:, 0], mask) / batch.shape[1]
        gradient = np.concatenate(
            [by_mask + per_item(weight, mask) * penalty, slopes.sum(1) * mask], 1
        )
        gradient *= 2 * both * (1 - both)
        mean, power = 0.5 * mean + 0.5 * gradient, 0.9 * power + 0.1 * gradient**2
        raw = raw - _RATE * mean / (1 - 0.5**step) / (np.sqrt(power / (1 - 0.9**step)) + 1e-8)
        recent.append(hits)
        if step % _PATIENCE == 0:
            works, size = np.mean(recent[-_PATIENCE:], 0) >= _WORKS, mask.sum((1, 2, 3))
            better = works & (size < smallest)
            best[better], smallest[better] = both[better], size[better]
            weight *= np.where(works, _UP, _DOWN)
    return [best[:, :1], best[:, 1:], smallest]


def search(
    engine: Engine, samples: Samples, goals: Sequence[Goal], rng: np.random.Generator, tabor: bool
) -> tuple[Patch, Floats]:
    """One patch a goal, and its mask's L1 norm, which is infinite where none worked."""
    index = sample_batches(samples.search, goals, EFFORT.images, rng).reshape(
        len(goals), EFFORT.steps, -1
    )
    targets, (channels, *sides) = np.array([goal.target for goal in goals]), samples.shape
    raw = rng.uniform(-1, 1, (len(goals), 1 + channels, *sides)).astype(np.float32)
    raw[:, 0] -= 1
    mask, pattern, sizes = samples.in_chunks(
        lambda part: _descend(engine, samples, index[part], targets[part], raw[part], tabor),
        len(goals),
        EFFORT.batch,
    )
    return Patch(mask, pattern), sizes
