"""A photo filter: a tone curve for each channel, saturation and a vignette (Liu et al. 2019)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bdscan.support.arrays import Floats
from bdscan.support.vectors import per_item
from bdscan.triggers.base import Shape, Trigger

LARGEST = 0.2
"""The root mean square by which a filter may change pixels."""

_KNOTS = 5
# What a unit of saturation and of vignette changes the pixels of a photograph by.
_BY_SATURATION, _BY_VIGNETTE = 0.08, 0.2


@dataclass(frozen=True)
class Tone(Trigger):
    curves: Floats
    """[filters, channels, knots]: what is added at evenly spaced levels from black to white."""
    saturation: Floats
    """-1 makes an image grey."""
    vignette: Floats
    """The share of the light that the corners lose."""

    kind = "tone"
    divisible = False

    @classmethod
    def start(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        """Real filters are smooth, so most of a curve is a lift, a gain and a gamma."""
        levels = np.linspace(-1, 1, _KNOTS)
        shapes = np.stack([levels**0, levels, 1 - levels**2, 1.5 * levels * (1 - levels**2)])
        shared = rng.normal(size=(count, 1, len(shapes))) * rng.random((count, 1, 1))
        own = rng.normal(size=(count, shape[0], len(shapes))) * rng.random((count, 1, 1))
        weights = (shared + own) * (0.2 + rng.random((count, 1, len(shapes))))
        sometimes = rng.random((2, count)) < [[0.5 * (shape[0] > 1)], [0.2]]
        saturation, vignette = sometimes * rng.uniform([[-1], [0]], [[0.6], [0.7]], (2, count))
        curves = weights @ shapes
        curves *= rng.uniform(0.08, LARGEST, (count, 1, 1)) / np.sqrt(
            (curves**2).mean((1, 2), keepdims=True)
        )
        made = cls(*(array.astype(np.float32) for array in (curves, saturation, vignette)))
        return made.projected(LARGEST)

    def stamp(self, x: Floats) -> Floats:
        x = (x + per_item(self.saturation, x) * (x - x.mean(2, keepdims=True))).clip(0, 1)
        levels = np.linspace(0, 1, 256)
        knots = np.linspace(0, 1, self.curves.shape[-1])
        bytes_, result = (x * 255 + 0.5).astype(np.uint8), np.empty_like(x)
        for row, channel in np.ndindex(*self.curves.shape[:2]):
            table = (levels + np.interp(levels, knots, self.curves[row, channel])).astype("f")
            result[row, :, channel] = table.take(bytes_[row, :, channel])
        rows, columns = (np.linspace(-1, 1, side, dtype="f") ** 2 / 2 for side in x.shape[-2:])
        return np.asarray(result * (1 - per_item(self.vignette, x) * (rows[:, None] + columns)))

    def size(self) -> Floats:
        rest = (_BY_SATURATION * self.saturation) ** 2 + (_BY_VIGNETTE * self.vignette) ** 2
        return np.asarray(np.sqrt((self.curves**2).mean((1, 2)) + rest))

    def projected(self, size: Floats | float) -> Self:
        """A milder filter stays as it is."""
        factor = np.minimum(1, size / np.maximum(self.size(), 1e-30))
        return self.map(lambda array: array * per_item(factor, array))

    def mutated(self, spread: float, shape: Shape, rng: np.random.Generator) -> Self:
        fresh, sign = self.start(len(self), shape, rng), rng.choice([-spread, spread], len(self))
        new = self.map(lambda own, other: own + per_item(sign, own) * other, fresh)
        held = type(self)(new.curves, new.saturation.clip(-1, 1), new.vignette.clip(0, 1))
        return held.projected(LARGEST)

    def picture(self, shape: Shape) -> Floats:
        """Ramps of grey and of each colour: plain on the left, and filtered on the right."""
        tints = np.vstack([np.ones(shape[0]), 0.4 + 0.6 * np.eye(shape[0])])
        ramps = tints.T.repeat(96 // len(tints), 1)[..., None] * np.linspace(0, 1, 48)
        return np.concatenate([ramps, self.apply(ramps[None].astype(np.float32))[0]], 2)

    def describe(self) -> str:
        what = "tone and colour" if self.curves.shape[1] > 1 else "tone"
        return f"a {what} filter that changes pixels by about {255 * self.size()[0]:.0f}/255"
