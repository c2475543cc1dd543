"""What a detector is given and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from bdscan.detectors.plan import Plan
from bdscan.engines.base import Engine
from bdscan.search.effect import EffectMeter
from bdscan.search.samples import Goal, Samples
from bdscan.support.arrays import Floats


@dataclass(frozen=True)
class SearchContext:
    """The model, the images and the budget."""

    engine: Engine
    samples: Samples
    plan: Plan
    rng: np.random.Generator
    leads: tuple[Goal, ...] = ()
    """Pairs that must be among those searched."""

    @cached_property
    def gauge(self) -> EffectMeter:
        return EffectMeter(self.engine, self.samples)

    def all_pairs(self) -> list[Goal]:
        samples = self.samples
        return [Goal((s,), t) for s in samples.classes for t in samples.targets if s != t]

    def from_everywhere(self) -> list[Goal]:
        """For each target, the goal whose sources are all the other classes."""
        sources = self.samples.classes
        return [Goal(tuple(s for s in sources if s != t), t) for t in self.samples.targets]


@dataclass(frozen=True)
class Trigger:
    """`clip(x * (1 - mask) + add)` on CHW pixels in 0..1. The mask has one channel."""

    mask: Floats
    add: Floats

    @classmethod
    def additive(cls, add: Floats) -> "Trigger":
        return cls(np.zeros_like(add[:1]), add)

    @property
    def change(self) -> float:
        """The L2 norm of what it does to a mid-grey image."""
        return float(np.linalg.norm(self.add - self.mask / 2))

    def stamp(self, x: Floats) -> Floats:
        """As 8-bit pictures."""
        levels = np.round((x * (1 - self.mask) + self.add).clip(0, 1) * 255)
        return np.asarray(levels / 255, np.float32)


@dataclass(frozen=True)
class Evidence:
    """One closer look at one target. The calibration turns its measurements into a score."""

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


def counted(lead: float, likeness: float) -> float:
    """How much of a lead, a log ratio, counts as evidence.

    It fades as the perturbation comes to work by imitating the target's own features, which keeps
    look-alike classes from being accused. Past e^2 it is proof enough, and the other measurements
    decide between targets.
    """
    return float(np.clip(lead, 0, 2)) * min(1.0, (1 - likeness) / 0.35)
