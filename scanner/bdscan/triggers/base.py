"""What searches, findings, pictures and defences may ask of a trigger, whatever its family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bdscan.support.arrays import Floats, Ints
from bdscan.support.vectors import norms, per_item, unit

Shape = tuple[int, ...]
"""Channels, height and width."""


@dataclass(frozen=True)
class Trigger(ABC):
    """Several triggers of one family. Every field is an array with one row a trigger.

    A family must say how it starts, stamps and reads. The other methods have defaults that suit
    parameters of one scale, and only a family that is searched by descent needs `gradient`.
    """

    kind: ClassVar[str]
    exact: ClassVar[bool] = False
    """Whether `overlay` is the trigger itself, and not merely the nearest mask and pattern."""
    strongest: ClassVar[float] = 1.5
    """How many times stronger than a recovered trigger the true one may be."""
    divisible: ClassVar[bool] = True
    """Whether some of its pixels, or its change at another strength, is a trigger of its kind."""

    @classmethod
    @abstractmethod
    def start(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        """Where a search begins. For a bank, they should spread over the whole family."""

    @abstractmethod
    def stamp(self, x: Floats) -> Floats:
        """Change images [triggers, images, C, H, W] in 0..1. The result is not yet clipped."""

    @abstractmethod
    def describe(self) -> str:
        """The first trigger, as a phrase for a report."""

    def gradient(self, x: Floats, by_image: Floats) -> Self:
        """From the gradient at the stamped images `x` to the one for the parameters."""
        raise NotImplementedError(f"A {self.kind} is searched without gradients.")

    def size(self) -> Floats:
        return np.asarray(np.sqrt(sum(norms(array) ** 2 for array in self.arrays().values())))

    def projected(self, size: Floats | float) -> Self:
        factor = size / np.maximum(self.size(), 1e-30)
        return self.map(lambda array: array * per_item(factor, array))

    def heading(self) -> Self:
        """Of a gradient: the direction in which descent should go, at unit length."""
        return self.map(unit)

    def stepped(self, direction: Self, rate: float, size: Floats | float) -> Self:
        """Turned towards `direction` by the angle `rate`, and brought to `size`."""
        return self.map(lambda own, to: unit(own) + rate * unit(to), direction).projected(size)

    def mutated(self, spread: float, shape: Shape, rng: np.random.Generator) -> Self:
        """Each with a random change; a `spread` of 1 is as large as a trigger."""
        fresh = self.start(len(self), shape, rng)
        return self.map(lambda own, new: own + spread * new, fresh).projected(fresh.size())

    def varied(self, shape: Shape, rng: np.random.Generator) -> Self:
        """One that the true trigger may as well be, for `repair` to unlearn."""
        return self.mutated(rng.uniform(0, 0.8), shape, rng)

    def overlay(self, examples: Floats) -> tuple[Floats, Floats]:
        """The mask and `add` whose `x * (1 - mask) + add` is nearest to the first trigger."""
        stamped = self.apply(examples)
        x, y = examples - examples.mean(0), stamped - stamped.mean(0)
        keep = (((x * y).sum((0, 1)) + 1e-3) / ((x * x).sum((0, 1)) + 1e-3)).clip(0, 1)[None]
        return 1 - keep, (stamped - keep * examples).mean(0)

    def picture(self, shape: Shape) -> Floats:
        """The first trigger for the eye: CHW in 0..1."""
        return self.apply(np.full((1, *shape), 0.5, np.float32))[0]  # type: ignore[no-any-return]

    def apply(self, images: Floats) -> Floats:
        """The first trigger on NCHW images, as 8-bit pictures."""
        levels = np.round(self[:1].stamp(images[None])[0].clip(0, 1) * 255)
        return np.asarray(levels / 255, np.float32)

    def arrays(self) -> dict[str, Floats]:
        return dict(vars(self))

    def map(self, change: Callable[..., Floats], *others: Self) -> Self:
        """`change` is given each field, of these triggers and of the `others`."""
        fields = (self, *others)
        return type(self)(**{n: change(*(vars(t)[n] for t in fields)) for n in vars(self)})

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: int | slice | Ints | Sequence[int]) -> Self:
        index = [rows] if isinstance(rows, int | np.integer) else rows
        return self.map(lambda array: array[index])

    def joined(self, *others: Self) -> Self:
        return self.map(lambda *arrays: np.concatenate(arrays), *others)


class Overlay(Trigger):
    """A family of the form `x * (1 - mask) + add`, which an engine can stamp on its device."""

    exact = True

    @abstractmethod
    def layers(self) -> tuple[Floats | None, Floats]:
        """The masks, which have one channel, and what is added."""

    @abstractmethod
    def from_layers(self, by_add: Floats, by_keep: Floats | None) -> Self:
        """The parameters' gradient, from those for `add` and for `1 - mask`."""

    def stamp(self, x: Floats) -> Floats:
        mask, add = self.layers()
        return np.asarray((x if mask is None else x * (1 - mask[:, None])) + add[:, None])

    def varied(self, shape: Shape, rng: np.random.Generator) -> Self:
        return self

    def overlay(self, examples: Floats) -> tuple[Floats, Floats]:
        mask, add = self.layers()
        return np.zeros_like(add[0, :1]) if mask is None else mask[0], add[0]


def amplified(change: Floats) -> Floats:
    """A faint pattern on mid-grey, at full contrast."""
    return np.asarray(0.5 + change * 0.5 / max(float(np.abs(change).max()), 1e-12))
