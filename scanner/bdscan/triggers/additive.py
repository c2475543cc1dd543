"""A pattern that is added to the image (Xiang, Miller and Kesidis, 2020)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bdscan.support.arrays import Floats
from bdscan.triggers.base import Overlay, Shape, amplified

_TILE = 32


@dataclass(frozen=True)
class Additive(Overlay):
    add: Floats

    kind = "additive"
    strongest = 4.0  # it is recovered at the least strength that works

    @classmethod
    def start(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        return cls(np.zeros((count, *shape), np.float32))

    def layers(self) -> tuple[None, Floats]:
        return None, self.add

    def from_layers(self, by_add: Floats, by_keep: Floats | None) -> Self:
        return type(self)(by_add)

    def describe(self) -> str:
        return f"a pattern added to the image, L2 norm {self.size()[0]:.2g} on pixels in 0..1"

    def picture(self, shape: Shape) -> Floats:
        return amplified(self.add[0])


class Tiled(Additive):
    """It repeats. On a large image a free pattern would memorise the images that it saw."""

    def from_layers(self, by_add: Floats, by_keep: Floats | None) -> Self:
        count, channels, height, width = by_add.shape
        padded = np.pad(by_add, [(0, 0), (0, 0), (0, -height % _TILE), (0, -width % _TILE)])
        cells = padded.reshape(count, channels, -1, _TILE, padded.shape[3] // _TILE, _TILE)
        repeated = np.broadcast_to(cells.mean((2, 4), keepdims=True), cells.shape)
        return type(self)(repeated.reshape(padded.shape)[..., :height, :width])


class Inner(Additive):
    """Added to an inner layer, and of that layer's shape."""

    kind = "inner"

    def apply(self, images: Floats) -> Floats:
        return np.asarray(images + self.add[0])

    def describe(self) -> str:
        return f"a pattern added to an inner layer, L2 norm {self.size()[0]:.2g}"

    def picture(self, shape: Shape) -> Floats:
        """Its channels, one below the other."""
        return amplified(self.add[0].reshape(1, -1, self.add.shape[-1]))
