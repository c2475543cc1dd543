"""What a search asks of an engine, as a value, so that several can be answered in one batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bdscan.engines.base import Cost, Cut, Features, GoalGradient, Stamped, margins, unpacked
from bdscan.support.arrays import Floats, Ints

LARGEST_MARGIN = 30.0


@dataclass(frozen=True)
class GradientCall:
    stamped: Stamped
    targets: Ints
    summed: bool = False
    """Whether the answer has the fields of a `GoalGradient`, or a row for each image."""
    resisting: bool = False

    kind = "gradient"

    def __len__(self) -> int:
        return int(self.stamped.index.size)

    def answer(self, logits: Floats, gradient: Floats) -> list[Floats]:
        """From the logits and the gradient of each image."""
        if not self.summed:
            return [logits, gradient]
        stamped = self.stamped
        logits = logits.reshape(*stamped.index.shape, -1)
        gradient = gradient.reshape(*stamped.index.shape, *stamped.add.shape[1:])
        if self.resisting:
            margin = np.minimum(margins(logits, self.targets[:, None]), LARGEST_MARGIN)
            weights = 1 / (1 + np.exp(margin))
            gradient = gradient * weights.reshape(*weights.shape, *[1] * (gradient.ndim - 2))
        if stamped.mask is None:
            return [logits, gradient.sum(1)]
        along = np.einsum("gbc...,gbc...->g...", gradient, unpacked(stamped.pool[stamped.index]))
        return [logits, gradient.sum(1), along[:, None]]


Backward = Callable[[Sequence[GradientCall]], list[list[Floats]]]


@dataclass(frozen=True)
class ForwardCall:
    kind: Literal["logits", "real_logits", "features"]
    x: Floats

    def __len__(self) -> int:
        return len(self.x)


Call = ForwardCall | GradientCall


class CallingEngine(ABC):
    """An engine whose every method makes a call, and counts its cost."""

    name: str
    device: str
    classes: int
    cost: Cost
    differentiates: bool
    bounded: bool

    @abstractmethod
    def answer(self, calls: Sequence[Call]) -> list[list[Floats]]:
        """The results of each call. Calls of one kind share their batches."""

    @abstractmethod
    def cut(self, layer: str | None) -> Cut | None: ...

    def _forward(self, call: ForwardCall) -> list[Floats]:
        return self.cost.count(self.answer([call])[0], forward=len(call))

    def _differentiated(self, call: GradientCall) -> list[Floats]:
        return self.cost.count(self.answer([call])[0], gradient=len(call))

    def logits(self, x: Floats) -> Floats:
        return self._forward(ForwardCall("logits", x))[0]

    def real_logits(self, x: Floats) -> Floats:
        return self._forward(ForwardCall("real_logits", x))[0]

    def features(self, x: Floats) -> Features:
        return Features(*self._forward(ForwardCall("features", x)))

    def gradient(self, stamped: Stamped, targets: Ints) -> tuple[Floats, Floats]:
        logits, gradient = self._differentiated(GradientCall(stamped, targets))
        return logits, gradient

    def goal_gradient(self, stamped: Stamped, targets: Ints, *, resisting: bool) -> GoalGradient:
        call = GradientCall(stamped, targets, summed=True, resisting=resisting)
        logits, by_add, *by_keep = self._differentiated(call)
        return GoalGradient(logits, by_add, by_keep[0] if by_keep else None)
