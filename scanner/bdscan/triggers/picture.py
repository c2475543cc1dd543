"""A picture that shows through the whole image: a blend (Chen et al., 2017) or a reflection (Liu
et al., 2020).

A free pattern ends as fine noise, which upsets any model sooner than a planted picture does. So
this one is searched with the spectrum of a photograph.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.fft import dctn, idctn

from bdscan.support.arrays import Floats
from bdscan.support.vectors import norms, per_item, unit
from bdscan.triggers.base import Overlay, Shape

# The root mean square by which a picture differs from mid-grey.
_CONTRAST = 0.25
# The power of its colours, beside that of its greys, and the cycles below which power stays level.
_COLOURS, _FEWEST_CYCLES = 0.25, 2.0
# The grain above which a pattern looks like noise.
_NOISE = 0.45


def _like_a_photograph(gradient: Floats) -> Floats:
    """Weighted by a power that falls with the square of the frequency."""
    grey = gradient.mean(1, keepdims=True)
    down, across = (np.arange(side, dtype=np.float32) / 2 for side in gradient.shape[2:])
    power = 1 / (down[:, None] ** 2 + across**2 + _FEWEST_CYCLES**2)
    spectrum = dctn(grey + _COLOURS * (gradient - grey), axes=(2, 3), norm="ortho")
    return np.asarray(idctn(spectrum * power, axes=(2, 3), norm="ortho"), np.float32)


@dataclass(frozen=True)
class Picture(Overlay):
    """Its size is its opacity."""

    shades: Floats
    """What it differs from mid-grey by, times the opacity."""

    kind = "picture"

    @classmethod
    def start(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        return cls(np.zeros((count, *shape), np.float32))

    def size(self) -> Floats:
        return np.asarray(norms(self.shades) / (_CONTRAST * self.shades[0].size ** 0.5))

    def grain(self) -> Floats:
        """1 less the correlation of neighbouring pixels."""
        own = unit(self.shades)
        return np.asarray(1 - (own[..., 1:] * own[..., :-1]).sum((1, 2, 3)))

    def layers(self) -> tuple[Floats, Floats]:
        mask = np.ones_like(self.shades[:, :1]) * per_item(self.size(), self.shades)
        return mask, self.shades + mask / 2

    def from_layers(self, by_add: Floats, by_keep: Floats | None) -> Self:
        return type(self)(by_add)

    def heading(self) -> Self:
        return type(self)(unit(_like_a_photograph(self.shades)))

    def picture(self, shape: Shape) -> Floats:
        return np.asarray((0.5 + self.projected(1).shades[0]).clip(0, 1))

    def describe(self) -> str:
        what = "noise" if self.grain()[0] > _NOISE else "a picture"
        return f"{what} blended into the whole image, with an opacity of {self.size()[0]:.0%}"
