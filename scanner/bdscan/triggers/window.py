"""A patch that keeps to one place.

A mask that is free to move ends where the model is most sensitive. A planted patch is often weaker
than that, so it is only found by a search that cannot leave it.
"""

from typing import Self

import numpy as np
from scipy.ndimage import maximum_filter

from bdscan.support.arrays import Floats
from bdscan.triggers.base import Shape
from bdscan.triggers.patch import Patch, by_cells

# Cells along the image's side. On a large image single pixels only make noise.
_CELLS_A_SIDE = 28
_INSIDE = 0.3


def _cell(shape: Shape) -> int:
    return max(1, round(min(shape[-2:]) / _CELLS_A_SIDE))


def _speckled(count: int, shape: Shape, rng: np.random.Generator) -> Floats:
    """A random colour in each cell."""
    (channels, height, width), cell = shape, _cell(shape)
    cells = rng.random((count, channels, -(-height // cell), -(-width // cell)), np.float32)
    return cells.repeat(cell, 2).repeat(cell, 3)[..., :height, :width]


class Window(Patch):
    """Its mask moves only while it shrinks, and then only at its edge."""

    @classmethod
    def grid(cls, across: int, share: float, shape: Shape) -> Floats:
        """Masks that cover the image evenly, each with this share of its sides."""
        spans = []
        for side in shape[1:]:
            span = min(side, max(2, round(share * side)))
            starts = np.unique(np.linspace(0, side - span, across).round())[:, None]
            spans.append((starts <= np.arange(side)) & (np.arange(side) < starts + span))
        rows, columns = spans
        masks = rows[:, None, :, None] & columns[None, :, None, :]
        return np.asarray(masks.reshape(-1, 1, *shape[1:]), np.float32)

    @classmethod
    def at(cls, masks: Floats, shape: Shape, rng: np.random.Generator) -> Self:
        """In random colours, since the units that test for a trigger are off on a plain square."""
        return cls(masks, _speckled(len(masks), shape, rng))

    def from_layers(self, by_add: Floats, by_keep: Floats | None) -> Self:
        return type(self)(*by_cells(self.pattern, by_add, by_keep, _cell(by_add.shape)))

    def stepped(self, direction: Self, rate: float, size: Floats | float) -> Self:
        if (size >= self.size()).all():
            return type(self)(self.mask, self._recoloured(direction, rate))
        near = maximum_filter(self.mask, 2 * _cell(self.mask.shape) + 1, axes=(2, 3)) > _INSIDE
        return super().stepped(type(self)(direction.mask * near, direction.pattern), rate, size)

    def elsewhere(self, places: int, share: float) -> Floats:
        """[windows, places, 1, H, W]: each mask, moved by this share of the side."""
        sides = np.array(self.mask.shape[2:])
        steps = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)][:places]) * np.ceil(share * sides)
        moved = []
        for mask in np.nan_to_num(self.mask):
            inside = np.argwhere(mask[0] >= _INSIDE * mask.max())
            low, high = inside.min(0), inside.max(0)
            for step in steps.astype(int):
                fits = (low + step >= 0).all() and (high + step < sides).all()
                moved.append(np.roll(mask, step if fits else -2 * step, (1, 2)))
        return np.reshape(moved, (len(self), places, *self.mask.shape[1:]))
