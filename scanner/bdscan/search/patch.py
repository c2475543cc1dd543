"""A pattern that replaces a few pixels and sends images to a target.

The mask and pattern of Neural Cleanse (Wang et al. 2019), but the mask's area is fixed by
projection instead of traded against success, so there is no weight to tune and targets can be
compared at equal areas.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

from bdscan.engines.base import Engine, Stamped
from bdscan.search.common import Effort
from bdscan.search.samples import Goal, Samples, sample_batches, unit
from bdscan.support.arrays import Floats, Ints

_MOMENTUM = 0.7
_MASK_STEP = 0.7


@dataclass(frozen=True)
class Schedule:
    """The mask shrinks from `first_area` to `area`, both shares of the image, and then settles."""

    first_area: float
    area: float
    colour_step: float


@dataclass(frozen=True)
class Patches:
    """`x * (1 - mask) + mask * pattern`, one a goal. Masks have one channel."""

    mask: Floats
    pattern: Floats

    @property
    def add(self) -> Floats:
        return self.mask * self.pattern

    @staticmethod
    def joined(parts: Sequence["Patches"]) -> "Patches":
        return Patches(
            *(np.concatenate([getattr(p, a) for p in parts]) for a in ("mask", "pattern"))
        )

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
    """Patches hang together, while what an ordinary class responds to is scattered."""
    blurred = uniform_filter(values, (1, 1, 3, 3), mode="nearest")
    return np.asarray((values + 2 * blurred) / 3, np.float32)


def resemblance(found: Patches, first: int, second: int) -> float:
    """The cosine between two patches, at the shift where it is largest."""
    a, b = unit(found.add[[first, second]] - 0.5 * found.mask[[first, second]])
    spectrum = (np.fft.rfft2(a) * np.fft.rfft2(b).conj()).sum(0)
    return float(np.fft.irfft2(spectrum, a.shape[1:]).max())


def overlaps(found: Patches) -> Floats:
    """The cosines [patches, patches] between the masks, allowing a pixel's slip."""
    masks = unit(uniform_filter(found.mask, 3, axes=(2, 3))).reshape(len(found.mask), -1)
    return masks @ masks.T


def _descend(
    engine: Engine, samples: Samples, index: Ints, targets: Ints, start: Patches, schedule: Schedule
) -> Patches:
    steps = index.shape[1]
    first, last = start.mask[0].size * schedule.first_area, start.mask[0].size * schedule.area
    areas = np.pad(np.geomspace(first, last, steps - steps // 3), (0, steps // 3), "edge")
    mask, pattern = start.mask, start.pattern
    mask_pull, pattern_pull = np.zeros_like(mask), np.zeros_like(pattern)
    for step, area in enumerate(areas):
        grouped = samples.fetch(index[:, step])
        stamped = Stamped(samples.pool, index[:, step], mask * pattern, mask)
        gradient = engine.gradient(stamped, targets)[1].reshape(grouped.shape)
        total = gradient.sum(1)
        # Not weighted by the mask: a pixel that joins it should already have a useful colour.
        pattern_pull = _MOMENTUM * pattern_pull + unit(total)
        pattern = (pattern + np.float32(schedule.colour_step) * np.sign(pattern_pull)).clip(0, 1)
        gain = (total * pattern - np.einsum("gb...,gb...->g...", gradient, grouped)).sum(
            1, keepdims=True
        )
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
    schedule: Schedule,
) -> Patches:
    """One patch a goal, improving on `start`."""
    index = sample_batches(samples.search, goals, effort.steps * effort.batch, rng)
    index = index.reshape(len(goals), effort.steps, effort.batch)
    targets = np.array([goal.target for goal in goals])

    def descend(part: slice) -> list[Floats]:
        found = _descend(engine, samples, index[part], targets[part], start[part], schedule)
        return [found.mask, found.pattern]

    return Patches(*samples.in_chunks(descend, len(goals), effort.batch))
