"""What a detector is given and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bdscan.arrays import Floats
from bdscan.detectors.plan import Plan
from bdscan.engines.base import Engine
from bdscan.search.effect import Gauge
from bdscan.search.samples import Goal, Samples


@dataclass(frozen=True)
class Bench:
    """The model, the images and the budget."""

    engine: Engine
    samples: Samples
    gauge: Gauge
    plan: Plan
    rng: np.random.Generator

    def from_everywhere(self) -> list[Goal]:
        """For each target, the goal whose sources are all the other classes."""
        classes = self.samples.classes
        return [Goal(tuple(s for s in classes if s != target), target) for target in classes]


@dataclass(frozen=True)
class Trigger:
    """`clip(x * (1 - mask) + add)` on CHW pixels in 0..1."""

    mask: Floats
    add: Floats


@dataclass(frozen=True)
class Evidence:
    """One detector's closer look at one target."""

    goal: Goal
    measurements: dict[str, float]
    trigger: Trigger | None = None


class Detector(Protocol):
    name: str

    def survey(self) -> dict[int, float]:
        """Search cheaply. For each target, how far it stands out: 1 is an ordinary one."""

    def confirm(self, suspects: Sequence[Goal]) -> list[Evidence]:
        """Search again, longer and on other batches, with the same effort for each suspect."""


def log_ratio(value: float, usual: float) -> float:
    """Bounded, since a ratio to a search that failed means nothing."""
    return float(np.log(np.clip(value / max(usual, 1e-12), 0.25, 50)))
