"""A pattern that replaces a few pixels.

The mask and pattern of Neural Cleanse (Wang et al. 2019), but the mask's area is fixed by
projection instead of traded against success, so there is no weight to tune and targets can be
compared at equal areas.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter

from bdscan.support.arrays import Floats
from bdscan.support.vectors import per_item, unit
from bdscan.triggers.base import Overlay, Shape

_MASK_STEP = 0.7
_CELLS_A_SIDE = 40
# How much of the image a veil hides.
_VEIL = 0.8


def _smoothed(values: Floats) -> Floats:
    """Patches hang together, while what an ordinary class responds to is scattered."""
    blurred = uniform_filter(values, 3, mode="nearest", axes=(2, 3))
    return np.asarray((values + 2 * blurred) / 3, np.float32)


def by_cells(
    pattern: Floats, by_add: Floats, by_keep: Floats | None, cell: int
) -> tuple[Floats, Floats]:
    """The gradients for a mask and its pattern, alike within each square of `cell` pixels.

    The pattern's is not weighted by the mask: a pixel that joins it should have a useful colour.
    """
    by_mask = np.einsum("gc...,gc...->g...", by_add, pattern)[:, None] - by_keep
    if cell == 1:
        return _smoothed(by_mask), by_add
    height, width = by_add.shape[2:]

    def pooled(values: Floats) -> Floats:
        rows = np.add.reduceat(values, np.arange(0, height, cell), 2)
        return np.add.reduceat(rows, np.arange(0, width, cell), 3)

    def spread(cells: Floats) -> Floats:
        return cells.repeat(cell, 2).repeat(cell, 3)[..., :height, :width]

    return spread(_smoothed(pooled(by_mask))), spread(pooled(by_add))


@dataclass(frozen=True)
class Patch(Overlay):
    """Its size is the mask's area in pixels."""

    mask: Floats
    pattern: Floats

    kind = "patch"
    strongest = 1.8

    @classmethod
    def start(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        mask = np.zeros((count, 1, *shape[1:]), np.float32)
        return cls(mask, np.full((count, *shape), 0.5, np.float32))

    @classmethod
    def of(cls, mask: Floats, add: Floats) -> Self:
        """One patch, from its overlay."""
        pattern = np.where(mask > 0, add / np.maximum(mask, 1e-9), 0.5)
        return cls(mask[None].astype(np.float32), pattern[None].astype(np.float32))

    def layers(self) -> tuple[Floats, Floats]:
        return self.mask, self.mask * self.pattern

    def from_layers(self, by_add: Floats, by_keep: Floats | None) -> Self:
        return type(self)(*by_cells(self.pattern, by_add, by_keep, 1))

    def size(self) -> Floats:
        return np.asarray(self.mask.sum((1, 2, 3)))

    def projected(self, size: Floats | float) -> Self:
        """The nearest masks with values in 0..1 that sum to at most `size`."""
        flat = self.mask.reshape(len(self), -1)
        low, high = np.zeros((len(flat), 1), np.float32), flat.max(1, keepdims=True).clip(0)
        for _ in range(12):
            level = (low + high) / 2
            over = (flat - level).clip(0, 1).sum(1, keepdims=True) > per_item(size, flat)
            low, high = np.where(over, level, low), np.where(over, high, level)
        return type(self)((flat - high).clip(0, 1).reshape(self.mask.shape), self.pattern)

    def _recoloured(self, direction: Self, rate: float) -> Floats:
        return np.asarray((self.pattern + np.float32(rate) * np.sign(direction.pattern)).clip(0, 1))

    def stepped(self, direction: Self, rate: float, size: Floats | float) -> Self:
        """Colours move by `rate`, and the mask by a share of its length."""
        pattern = self._recoloured(direction, rate)
        length = per_item(_MASK_STEP * np.sqrt(size), self.mask)
        return type(self)(self.mask + length * unit(direction.mask), pattern).projected(size)

    def describe(self) -> str:
        area = round(float(self.size()[0]))
        return f"a patch of about {area} pixel{'s' * (area != 1)}"


class VeiledPatch(Patch):
    """It starts as a veil over the whole image, which stays while no size is asked for.

    A mask that follows its first gradients never reaches a trigger that has none until most of it
    is there. Under a veil, every place finds its colours first.
    """

    @classmethod
    def start(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        """Speckled, white, grey and black by turns. Which one a trigger is nearest to differs."""
        pattern = rng.integers(0, 2, (count, *shape)).astype(np.float32)
        pattern[1::4], pattern[2::4], pattern[3::4] = 1, 0.5, 0
        return cls(np.full((count, 1, *shape[1:]), _VEIL, np.float32), pattern)

    def stepped(self, direction: Self, rate: float, size: Floats | float) -> Self:
        if np.isinf(size).all():
            return type(self)(self.mask, self._recoloured(direction, rate))
        return super().stepped(direction, rate, size)


class CoarsePatch(Patch):
    """Made of cells of several pixels. On a large image single ones only make noise."""

    def from_layers(self, by_add: Floats, by_keep: Floats | None) -> Self:
        cell = max(1, round(min(by_add.shape[2:]) / _CELLS_A_SIDE))
        return type(self)(*by_cells(self.pattern, by_add, by_keep, cell))
