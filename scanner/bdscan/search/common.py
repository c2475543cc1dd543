"""The smallest perturbation that is common to a source's images and sends them to a target.

Xiang, Miller and Kesidis (2020), Algorithm 1, with no step size to tune: direction and length
are kept apart, as in Rony et al. (2019). The direction follows the gradient by a fixed angle. The
length grows while the images resist and shrinks once they have flipped. Every goal gets the same
number of steps, so no search can end early or drift on.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit, ndtri, softmax

from bdscan.engines.base import Engine, Stamped, margins
from bdscan.search.samples import Goal, Samples, lengths, per_item, sample_batches, unit
from bdscan.support.arrays import Floats, Ints

PI = 0.8
"""The share of a source's images that a perturbation must send to the target."""

_MOMENTUM = 0.5
_SHRINK, _GROW = 0.8, 1.4


@dataclass(frozen=True)
class Effort:
    steps: int
    batch: int

    @property
    def gradients(self) -> int:
        return self.steps * self.batch


def _fold(gradient: Floats, tile: int | None) -> Floats:
    """Project onto the patterns that repeat every `tile` pixels."""
    if tile is None:
        return gradient
    count, channels, height, width = gradient.shape
    padded = np.pad(gradient, [(0, 0), (0, 0), (0, -height % tile), (0, -width % tile)])
    cells = padded.reshape(count, channels, -1, tile, padded.shape[3] // tile, tile)
    repeated = np.broadcast_to(cells.mean((2, 4), keepdims=True), cells.shape)
    return repeated.reshape(padded.shape)[..., :height, :width]


def _descend(
    engine: Engine, samples: Samples, index: Ints, targets: Ints, v: Floats, tile: int | None
) -> Floats:
    """`index` holds the image numbers [goals, steps, batch]."""
    goals, steps, batch = index.shape
    away = (samples.labels[index] == targets[:, None, None]).all((1, 2))
    sign = np.where(away, np.float32(-1), np.float32(1))[:, None]
    gaps = -sign * margins(samples.logits[index.reshape(goals, -1)], targets[:, None])
    gap = np.maximum(np.quantile(gaps, PI, axis=1), 1e-3)
    scale = 1.0 if engine.bounded else float(samples.pool[index[:8, 0, 0]].std()) * 4
    whole = scale * np.sqrt(v[0].size, dtype=np.float32)
    fresh = not v.any()
    radius, momentum = lengths(v), np.zeros_like(v)
    for step, angle in enumerate(
        np.geomspace(0.7 if fresh else 0.4, 0.25 if fresh else 0.1, steps)
    ):
        logits, gradient = engine.gradient(Stamped(samples.pool, index[:, step], v), targets)
        margin = sign * margins(logits, targets.repeat(batch)).reshape(goals, batch)
        weights = sign * softmax(log_expit(-margin), axis=1).astype(np.float32)
        pull = np.einsum("gb,gb...->g...", weights, gradient.reshape(goals, batch, *v.shape[1:]))
        pull = _fold(pull, tile)
        if fresh and step == 0:
            linear = per_item(gap, v) / np.maximum(lengths(pull), 1e-30)
            radius = np.minimum(0.3 * linear, 0.015 * whole)
        else:
            closed = 1 + (margin.mean(1) - ndtri(PI) * margin.std(1)) / gap
            change = np.clip(np.maximum(closed, 1e-3) ** -(2 * angle), _SHRINK, _GROW)
            radius = np.minimum(radius * per_item(change, v), 0.5 * whole)
        momentum = _MOMENTUM * momentum + unit(pull)
        v = radius * unit(unit(v) + np.float32(angle) * unit(momentum))
        v = v.clip(-1, 1) if engine.bounded else v
    return v


def search(
    engine: Engine,
    samples: Samples,
    goals: Sequence[Goal],
    effort: Effort,
    rng: np.random.Generator,
    start: Floats | None = None,
    tile: int | None = None,
) -> Floats:
    """One perturbation a goal, from zero or improving on `start`."""
    v = np.zeros((len(goals), *samples.shape), np.float32) if start is None else start.copy()
    index = sample_batches(samples.search, goals, effort.steps * effort.batch, rng)
    index = index.reshape(len(goals), effort.steps, effort.batch)
    targets = np.array([goal.target for goal in goals])
    return samples.in_chunks(
        lambda part: [_descend(engine, samples, index[part], targets[part], v[part], tile)],
        len(goals),
        effort.batch,
    )[0]


def between_means(samples: Samples, goals: Sequence[Goal]) -> Floats:
    """A start for searches that stall: the step from the sources' mean image to the target's.

    Where all the units that speak for a target are off, its logit has no gradient, and a search
    from zero only wanders. Real images of the target turn those units on.
    """
    classes = {label for goal in goals for label in (*goal.sources, goal.target)}
    images = (samples.examples or {}) | samples.search
    means = {label: samples.fetch(images[label]).mean(0) for label in classes}
    return np.stack([means[g.target] - np.mean([means[s] for s in g.sources], 0) for g in goals])
