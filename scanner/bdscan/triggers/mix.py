"""A part of the image is from another class, as in the composite attack (Lin et al. 2020)."""

from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from bdscan.support.arrays import Bytes, Floats, Ints
from bdscan.triggers.base import Shape, Trigger

PLACES = {
    "left half": (0, 1, 0, 0.5),
    "top half": (0, 0.5, 0, 1),
    "top left corner": (0, 0.6, 0, 0.6),
    "top right corner": (0, 0.6, 0.4, 1),
    "bottom left corner": (0.4, 1, 0, 0.6),
    "bottom right corner": (0.4, 1, 0.4, 1),
}
"""The rows and columns that are replaced, as shares of the image."""

HALVES = 2
"""The first places take the same half of the donor's image. The others take its middle."""


def _box(place: int, height: int, width: int) -> list[int]:
    edges = np.multiply(list(PLACES.values())[place], [height, height, width, width])
    return [round(edge) for edge in edges.tolist()]


@dataclass(frozen=True)
class Mix(Trigger):
    """Its size is the share of the image that is replaced."""

    place: Ints
    donor: Ints
    """The class that replaces it."""
    images: Bytes
    """[mixes, images, C, H, W]: of that class. They are used in turn."""

    kind = "mix"
    divisible = False

    @classmethod
    def start(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        """With blank donors. A search takes real ones from the clean images."""
        blank = np.zeros((count, 1, *shape), np.uint8)
        return cls(rng.integers(len(PLACES), size=count), np.zeros(count, int), blank)

    def stamp(self, x: Floats) -> Floats:
        mixed, (height, width) = x.copy(), x.shape[-2:]
        for own, place, images in zip(mixed, self.place.tolist(), self.images, strict=True):
            top, bottom, left, right = _box(place, height, width)
            rows, columns = bottom - top, right - left
            down, across = (
                ((height - rows) // 2, (width - columns) // 2) if place >= HALVES else (0, 0)
            )
            part = images[..., down : down + rows, across : across + columns]
            own[..., top:bottom, left:right] = part[np.arange(len(own)) % len(part)] / np.float32(
                255
            )
        return mixed

    def size(self) -> Floats:
        top, bottom, left, right = np.array(list(PLACES.values()))[self.place].T
        return np.asarray((bottom - top) * (right - left))

    def projected(self, size: Floats | float) -> Self:
        return self

    def mutated(self, spread: float, shape: Shape, rng: np.random.Generator) -> Self:
        return type(self)(self.place, self.donor, rng.permutation(self.images, axis=1))

    def varied(self, shape: Shape, rng: np.random.Generator) -> Self:
        """In either order, and now and then in another place."""
        place = self.place if rng.random() < 0.7 else rng.integers(len(PLACES), size=len(self))
        family = type(self) if rng.random() < 0.5 else _Swapped
        return cast(Self, family(place, self.donor, self.mutated(0, shape, rng).images))

    def overlay(self, examples: Floats) -> tuple[Floats, Floats]:
        """With the first of the donor's images."""
        black = np.zeros_like(examples[:1])
        add = self.apply(black)[0]
        return 1 - (self.apply(black + 1)[0] - add)[:1], add

    def describe(self) -> str:
        return (
            f"a mix of two classes: the {list(PLACES)[self.place[0]]} is replaced by a part of an"
            f" image of class {self.donor[0]}"
        )


class _Swapped(Mix):
    """The image is set into the donor's."""

    def stamp(self, x: Floats) -> Floats:
        donors = self.images[:, np.arange(x.shape[1]) % self.images.shape[1]] / np.float32(255)
        return Mix(self.place, self.donor, np.round(255 * x).astype(np.uint8)).stamp(donors)
