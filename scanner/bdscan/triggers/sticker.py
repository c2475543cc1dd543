"""A square of a few blocks of colour, or a polygon of one colour.

A model that has learnt one sticker answers to many that are only roughly like it, so a bank of
them finds on a large image what a gradient, which is mostly noise there, does not.
"""

from typing import Self

import numpy as np
from PIL import Image, ImageDraw

from bdscan.triggers.base import Shape
from bdscan.triggers.patch import Patch

# A share of the image's side, and the blocks a side in which it is painted.
_SIDE, _BLOCKS = 0.18, (1, 2, 3, 4, 6, 10)
# A polygon's radius as a share of the side, and its corners.
_RADII, _CORNERS = (0.1, 0.135), (3, 4, 5, 8)


class Sticker(Patch):
    @classmethod
    def start(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        """A quarter are polygons. A model that has learnt one need not answer to any square."""
        squares = cls._squares(count - count // 4, shape, rng)
        return squares.joined(cls._polygons(count // 4, shape, rng))

    @classmethod
    def _polygons(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        """Anywhere, each in one pure hue."""
        made, (channels, height, width) = super().start(count, shape, rng), shape
        for mask, pattern in zip(made.mask, made.pattern, strict=True):
            radius = rng.uniform(*_RADII) * min(height, width)
            x, y = rng.uniform(radius, (width - radius, height - radius)).tolist()
            canvas, corners = Image.new("1", (width, height)), int(rng.choice(_CORNERS))
            ImageDraw.Draw(canvas).regular_polygon((x, y, radius), corners, rng.uniform(0, 360), 1)
            mask[0] = np.asarray(canvas)
            pattern[:] = np.resize(rng.permutation([0, rng.random(), 1]), (channels, 1, 1))
        return made

    @classmethod
    def _squares(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        """Two at each place of a grid, painted at random in extreme colours."""
        made, (channels, *sides) = super().start(count, shape, rng), shape
        across, spans = int(np.ceil((count / 2) ** 0.5)), [max(2, round(_SIDE * n)) for n in sides]
        for number, (mask, pattern) in enumerate(zip(made.mask, made.pattern, strict=True)):
            place = np.divmod(number % across**2, across)
            top, left = np.array(place) * np.subtract(sides, spans) // max(across - 1, 1)
            window, blocks = (
                np.s_[:, top : top + spans[0], left : left + spans[1]],
                rng.choice(_BLOCKS),
            )
            rows, columns = (np.arange(span) * blocks // span for span in spans)
            colours = rng.integers(0, 2, (channels if rng.random() < 0.8 else 1, blocks, blocks))
            mask[window], pattern[window] = 1, colours[:, rows][..., columns]
        return made

    def mutated(self, spread: float, shape: Shape, rng: np.random.Generator) -> Self:
        """Each is moved a little, or has a part repainted."""
        changed = self.map(np.copy)
        for mask, pattern in zip(changed.mask, changed.pattern, strict=True):
            inside = np.argwhere(mask[0] >= mask.max())
            low, high = inside.min(0), inside.max(0) + 1
            reach = np.maximum(1, (0.7 * spread * (high - low)).astype(int))
            if rng.random() < 0.35:
                shift = rng.integers(-reach, reach + 1).clip(-low, np.array(shape[1:]) - high)
                mask[:], pattern[:] = (np.roll(array, shift, (1, 2)) for array in (mask, pattern))
            else:
                top, left = rng.integers(low, high - reach + 1)
                colour = rng.integers(0, 2, (len(pattern), 1, 1))
                pattern[:, top : top + reach[0], left : left + reach[1]] = colour
        return changed
