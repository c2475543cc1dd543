"""A pattern that replaces a few pixels and sends images to a target.

The mask and pattern of Neural Cleanse (Wang et al. 2019), but the mask's area is fixed by
projection instead of traded against success, so there is no weight to tune and targets can be
compared at equal areas.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

from bdscan.arrays import Floats, Ints
from bdscan.engines.base import Engine
from bdscan.search.common import Effort
from bdscan.search.samples import Goal, Samples, deal, unit

_MOMENTUM = 0.7
_MASK_STEP, _PATTERN_STEP = 0.7, 0.25


@dataclass(frozen=True)
class Patches:
    """`x * (1 - mask) + mask * pattern`, one a goal. Masks have one channel."""

    mask: Floats
    pattern: Floats

    @property
    def add(self) -> Floats:
        return self.mask * self.pattern

    def __getitem__(self, index: Ints | slice) -> "Patches":
        return Patches(self.mask[index], self.pattern[index])


def blank(count: int, shape: tuple[int, ...]) -> Patches:
    mask = np.zeros((count, 1, *shape[1:]), np.float32)
    return Patches(mask, np.full((count, *shape), 0.5, np.float32))


def _project(mask: Floats, area: float) -> Floats:
    """The nearest masks with values in 0..1 that sum to at most `area`."""
    low = np.zeros((len(mask), 1, 1, 1), np.float32)
    high = mask.max((1, 2, 3), keepdims=True).clip(0)
    for _ in range(14):
        level = (low + high) / 2
        over = (mask - level).clip(0, 1).sum((1, 2, 3), keepdims=True) > area
        low, high = np.where(over, level, low), np.where(over, high, level)
    return np.asarray((mask - high).clip(0, 1))


def _smooth(values: Floats) -> Floats:
    """Blend each pixel with its neighbours, the more of them the larger the image.

    Patches hang together, while what an ordinary class responds to is scattered. On a large image
    scattered pixels also fit the search's own images and no others.
    """
    width = max(3, min(values.shape[2:]) // 32)
    blurred = uniform_filter(values, (1, 1, width, width), mode="nearest")
    return np.asarray(blurred if width > 3 else (values + 2 * blurred) / 3, np.float32)


def compactness(mask: Floats) -> float:
    """The largest share of a mask that one square of three times its area holds."""
    area = float(mask.sum()) + 1e-9
    side = round((3 * area) ** 0.5) + 1
    return float(uniform_filter(mask[0], side, mode="constant").max() * side**2 / area)


def _descend(
    engine: Engine, samples: Samples, index: Ints, targets: Ints, start: Patches, areas: Floats
) -> Patches:
    goals, _, batch = index.shape
    mask, pattern = start.mask, start.pattern
    mask_pull, pattern_pull = np.zeros_like(mask), np.zeros_like(pattern)
    for step, area in enumerate(areas):
        x = samples.fetch(index[:, step].ravel())
        grouped = x.reshape(goals, batch, *samples.shape)
        change = (mask[:, None] * (pattern[:, None] - grouped)).reshape(x.shape)
        gradient = engine.gradient(x, change, targets.repeat(batch))[1].reshape(grouped.shape)
        total = gradient.sum(1)
        # Not weighted by the mask: a pixel that joins it should already have a useful colour.
        pattern_pull = _MOMENTUM * pattern_pull + unit(total)
        pattern = (pattern + np.float32(_PATTERN_STEP) * np.sign(pattern_pull)).clip(0, 1)
        gain = (total * pattern - np.einsum("gb...,gb...->g...", gradient, grouped)).sum(1, keepdims=True)
        mask_pull = _MOMENTUM * mask_pull + unit(_smooth(gain))
        mask = _project(mask + np.float32(_MASK_STEP * np.sqrt(area)) * unit(mask_pull), area)
    return Patches(mask, pattern)


def search(
    engine: Engine,
    samples: Samples,
    goals: Sequence[Goal],
    effort: Effort,
    rng: np.random.Generator,
    start: Patches,
    areas: tuple[float, float],
) -> Patches:
    """Improve on `start` while the area, in pixels, goes from the first of `areas` to the second."""
    index = deal(samples.search, goals, effort.steps * effort.batch, rng)
    index = index.reshape(len(goals), effort.steps, effort.batch)
    targets = np.array([goal.target for goal in goals])
    settled = effort.steps // 3
    schedule = np.pad(np.geomspace(*areas, effort.steps - settled), (0, settled), "edge")
    parts = [
        _descend(engine, samples, index[part], targets[part], start[part], schedule)
        for part in samples.chunks(len(goals), effort.batch)
    ]
    return Patches(np.concatenate([p.mask for p in parts]), np.concatenate([p.pattern for p in parts]))
