"""What a search asks of an engine, as a value, so that several can be answered in one batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bdscan.engines.base import Stamped, margins, unpacked
from bdscan.support.arrays import Floats, Ints

LARGEST_MARGIN = 30.0


@dataclass(frozen=True)
class GradientCall:
    stamped: Stamped
    targets: Ints
    summed: bool = False
    """Whether the answer has the fields of a `GoalGradient`, or a row for each image."""
    resisting: bool = False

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
