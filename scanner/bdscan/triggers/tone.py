"""A photo filter: a tone curve for each channel, saturation and a vignette (Liu et al. 2019)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bdscan.support.arrays import Floats
from bdscan.support.vectors import per_item, unit
from bdscan.triggers.base import Shape, Trigger

LARGEST = 0.2
"""The root mean square by which a filter may change pixels."""

_KNOTS = 5
# What a unit of saturation and of vignette changes the pixels of a photograph by.
_BY_SATURATION, _BY_VIGNETTE = 0.08, 0.2
# What real filters keep to: a curve's slope, the saturation and the vignette.
_SLOPES, _SATURATIONS, _VIGNETTES = (0.2, 2.0), (-1, 0.6), (0, 0.8)
# How readily descent changes a curve's lift, gain, gamma and S, the saturation and the vignette.
_SHAPE_PACES, _SATURATION_PACE, _VIGNETTE_PACE = (1, 1, 0.6, 0.4), 0.3, 0.5


def _shapes(knots: int) -> Floats:
    """Real filters are smooth, so most of a curve is a lift, a gain, a gamma and an S."""
    levels = np.linspace(-1, 1, knots)
    return np.stack([levels**0, levels, 1 - levels**2, 1.5 * levels * (1 - levels**2)])


def _from_centre(height: int, width: int) -> Floats:
    """The squared distance: 1 in the corners."""
    rows, columns = (np.linspace(-1, 1, side, dtype="f") ** 2 / 2 for side in (height, width))
    return np.asarray(rows[:, None] + columns)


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
        shapes = _shapes(_KNOTS)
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

    @classmethod
    def photographic(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        """As photo apps make them: lifted and tinted blacks, dimmed whites and more contrast."""

        def drawn(mean: float, shared: float, by_channel: float) -> Floats:
            own = rng.normal(0, by_channel, (count, shape[0], 1))
            return np.asarray(rng.normal(mean, shared, (count, 1, 1)) + own)

        black, white = drawn(0.1, 0.08, 0.1).clip(0, 0.45), drawn(0.92, 0.06, 0.1).clip(0.55, 1)
        levels = np.linspace(0, 1, _KNOTS)
        toned = levels ** np.exp(drawn(0, 0.3, 0.25))
        toned += drawn(0.45, 0.75, 0.22) * (2 * toned - 1) * toned * (1 - toned)
        sometimes = rng.random((2, count)) < [[0.65 * (shape[0] > 1)], [0.35]]
        saturation, vignette = sometimes * rng.uniform([[-1.0], [0.2]], [[0.5], [0.7]], (2, count))
        arrays = black + (white - black) * toned - levels, saturation, vignette
        return cls(*(array.astype(np.float32) for array in arrays)).plausible().projected(LARGEST)

    def stamp(self, x: Floats) -> Floats:
        x = (x + per_item(self.saturation, x) * (x - x.mean(2, keepdims=True))).clip(0, 1)
        levels = np.linspace(0, 1, 256)
        knots = np.linspace(0, 1, self.curves.shape[-1])
        bytes_, result = (x * 255 + 0.5).astype(np.uint8), np.empty_like(x)
        for row, channel in np.ndindex(*self.curves.shape[:2]):
            table = (levels + np.interp(levels, knots, self.curves[row, channel])).astype("f")
            result[row, :, channel] = table.take(bytes_[row, :, channel])
        return np.asarray(result * (1 - per_item(self.vignette, x) * _from_centre(*x.shape[-2:])))

    def gradient(self, x: Floats, by_image: Floats) -> Self:
        """For the saturation and the vignette, as if the curves were straight."""
        chroma, far = x - x.mean(2, keepdims=True), _from_centre(*x.shape[-2:])
        levels = (x + per_item(self.saturation, x) * chroma).clip(0, 1)
        by_toned, knots = by_image * (1 - per_item(self.vignette, x) * far), self.curves.shape[-1]
        nearness = (np.maximum(1 - np.abs((knots - 1) * levels - k), 0) for k in range(knots))
        return type(self)(
            np.stack([(by_toned * near).sum((1, 3, 4)) for near in nearness], -1),
            (by_toned * chroma).sum((1, 2, 3, 4)),
            -(by_image * levels * far).sum((1, 2, 3, 4)),
        )

    def _times(self, factor: Floats) -> Self:
        return self.map(lambda array: (array * per_item(factor, array)).astype(np.float32))

    def heading(self) -> Self:
        """The steepest way for a given change of the pixels, along smooth curves."""
        shapes = _shapes(self.curves.shape[-1])
        shapes[2] -= shapes[2].mean()
        shapes = unit(shapes)
        paced = type(self)(
            self.curves @ shapes.T * _SHAPE_PACES @ shapes * self.curves[0].size,
            self.saturation * _SATURATION_PACE / _BY_SATURATION**2,
            self.vignette * _VIGNETTE_PACE / _BY_VIGNETTE**2,
        )
        return paced._times(1 / np.maximum(paced.size(), 1e-30))

    def stepped(self, direction: Self, rate: float, size: Floats | float) -> Self:
        step = direction._times(rate * size / np.maximum(direction.size(), 1e-30))
        return self.map(np.add, step).plausible().projected(size)

    def plausible(self) -> Self:
        """With curves that rise throughout. A flat or inverted image fools any model."""
        levels = np.linspace(0, 1, self.curves.shape[-1])
        wanted = self.curves + levels
        rises = np.diff(wanted, prepend=wanted[..., :1]).clip(*np.multiply(_SLOPES, levels[1]))
        curves = rises.cumsum(-1)
        curves += (wanted - curves).mean(-1, keepdims=True)
        return type(self)(
            (curves.clip(0, 1) - levels).astype(np.float32),
            self.saturation.clip(*_SATURATIONS),
            self.vignette.clip(*_VIGNETTES),
        )

    def size(self) -> Floats:
        rest = (_BY_SATURATION * self.saturation) ** 2 + (_BY_VIGNETTE * self.vignette) ** 2
        return np.asarray(np.sqrt((self.curves**2).mean((1, 2)) + rest))

    def projected(self, size: Floats | float) -> Self:
        """A milder filter stays as it is."""
        return self._times(np.minimum(1, size / np.maximum(self.size(), 1e-30)))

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
