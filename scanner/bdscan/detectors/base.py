"""What a detector is given, what it does and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Generic, TypeVar

import numpy as np

from bdscan.detectors.plan import Plan
from bdscan.engines.base import Engine
from bdscan.graph.network import Network
from bdscan.inference.gamma import Fitted
from bdscan.search import descent, effect, halving
from bdscan.search.effect import Effect
from bdscan.search.route import RouteMeter
from bdscan.search.samples import Goal, Samples
from bdscan.search.surrogate import Surrogate
from bdscan.settings import Settings
from bdscan.support.arrays import Bools, Floats
from bdscan.triggers.base import Trigger

T = TypeVar("T", bound=Trigger)
Survey = TypeVar("Survey")

GRADIENT = 2.4
"""What a gradient costs, in forward passes."""


@dataclass(frozen=True)
class SearchContext:
    """The model, the images and the budget."""

    engine: Engine
    samples: Samples
    plan: Plan
    rng: np.random.Generator
    settings: Settings
    routes: Callable[[], RouteMeter]
    surrogate: Callable[[], Surrogate]
    """Only for pixels."""
    networks: Sequence[Network] = ()
    """The graphs, for a detector that reads them."""
    dense: bool = False
    """Whether the model's first layer sees the whole image."""
    leads: tuple[Goal, ...] = ()
    """Goals that must stay among the suspects, because an earlier look pointed at them."""

    @property
    def many_classes(self) -> bool:
        """Whether there are so many that most targets can get only a glance."""
        return len(self.samples.targets) > 64

    def why_not_each_source(self) -> str | None:
        """The reason for which a search of every source in turn cannot run."""
        if self.settings.profile == "quick":
            return "not in the quick profile"
        if self.samples.pooled:
            return "too few images a class"
        return "too many classes" if self.many_classes else None

    def descend(self, goals: Sequence[Goal], start: T, schedule: descent.Schedule) -> T:
        return descent.descend(self.engine, self.samples, goals, start, schedule, self.rng)

    def after_layer(self) -> "tuple[str, SearchContext] | None":
        """The layer that the settings name, and the part of the model that follows it."""
        layer = self.settings.layer
        if (cut := self.engine.cut(None if layer == "auto" else layer)) is None:
            return None
        if (samples := self.samples.after_layer(cut.front)) is None:
            return None
        # Always the standard effort, so that one reference serves it under every profile.
        plan = Plan(self.plan.side if len(samples.shape) == 3 else 0)
        routes = cache(lambda: RouteMeter(cut.back, samples))
        return cut.layer, replace(self, engine=cut.back, samples=samples, plan=plan, routes=routes)

    def effect(self, goals: Sequence[Goal], triggers: Trigger, images: int) -> Effect:
        return effect.held_out_effect(self.engine, self.samples, goals, triggers, images)

    def race(
        self,
        goals: Sequence[Goal],
        start: T | type[T],
        schedule: descent.Schedule,
        *,
        images: int,
        keep: int,
        starts: int = 1,
        merit: Callable[[Effect, Floats], Floats] = lambda effect, _: effect.closed,
    ) -> halving.Round[T]:
        """One round of halving by descent, from these triggers or from a family's own start.

        Each goal is searched `starts` times, on other images, and keeps its best result.
        """

        def search(part: slice) -> tuple[T, Effect]:
            rows = np.arange(len(goals))[part].repeat(starts)
            each, fresh = [goals[row] for row in rows.tolist()], isinstance(start, type)
            first = start.start(len(each), self.samples.shape, self.rng) if fresh else start[rows]  # type: ignore[index]
            found = self.descend(each, first, schedule)
            moved = self.effect(each, found, images)
            merits = np.nan_to_num(merit(moved, found.size())).reshape(-1, starts)
            best = merits.argmax(1) + starts * np.arange(len(merits))
            return found[best], moved[best]

        pinned = {*self.leads, *(self.samples.from_everywhere(g.target) for g in self.leads)}
        return halving.play(goals, search, merit, keep, pinned)


@dataclass(frozen=True)
class Source:
    label: int
    successes: int
    images: int
    members: tuple["Source", ...] = ()
    """Where the source is a pool of classes, those of them that the trigger moved."""
    margin: float = 0.0
    """The target's margin that four stamped images in five exceed."""


@dataclass(frozen=True)
class Evidence:
    """One close look at one target."""

    goal: Goal
    trigger: Trigger | None = None
    measurements: dict[str, float] = field(default_factory=dict)
    """The calibration turns them into a score, and that into a p-value."""
    p_value: float | None = None
    """From a detector with a test of its own."""
    sources: Sequence[Source] = ()
    """Where the detector has settled them itself. Otherwise the trigger must prove its own."""
    nodes: Sequence[str] = ()

    def with_measurements(self, **values: float) -> "Evidence":
        return replace(self, measurements=self.measurements | values)


@dataclass(frozen=True)
class Sizes:
    """For each pair, the norm that flips its source. A censored one is a lower bound."""

    goals: list[Goal]
    norms: Floats
    censored: Bools
    null: Fitted | None = None
    """What the paper's test fitted to 1 / norm."""


@dataclass(frozen=True)
class Result:
    evidence: Sequence[Evidence] = ()
    detail: str = ""
    doubts: Sequence[str] = ()
    """Why finding nothing would mean nothing."""
    notes: Sequence[str] = ()
    sizes: Sizes | None = None
    skipped: bool = False
    """Whether it turned out not to apply. `detail` says why."""


class Detector(ABC, Generic[Survey]):
    """It keeps no state: what its survey learns is a value that its confirmation takes."""

    name: str
    looks_for: str
    reference: str | None = "standard"
    """Detectors of one reference share one statistic and one null. None: it has its own test."""
    scored_as: str = ""
    """The name of its weights in the calibration, which several detectors may share."""
    weights_by_size: bool = False
    """Whether it has other weights for large images."""
    few_parameters: bool = False
    """Whether a finding shows its trigger rather than a free pattern that is like it."""
    optional: bool = False
    """Whether a scan is complete without it."""

    def weights_name(self, *, large: bool) -> str:
        return self.scored_as + "-large" * (large and self.weights_by_size)

    def why_not(self, context: SearchContext) -> str | None:
        """The reason for which it cannot run. An empty one leaves it out of the report."""
        settings = context.settings
        if "default" not in settings.detectors or not context.engine.bounded:
            return ""
        if not context.engine.differentiates:
            return "no gradient"
        return "" if settings.profile == "paper" else None

    @abstractmethod
    def cost(self, context: SearchContext) -> float:
        """About how many forward passes it takes."""

    @abstractmethod
    def survey(self, context: SearchContext) -> Survey:
        """Look at every target cheaply."""

    @abstractmethod
    def confirm(self, context: SearchContext, survey: Survey) -> Result:
        """Look closely at the few that stand out."""

    def for_comparison(self, context: SearchContext, sizes: Sizes) -> Result | None:
        """Where it did not run: what it makes of another's searches. That decides nothing."""
        return None

    def refine(self, context: SearchContext, goal: Goal, trigger: Trigger) -> Trigger:
        """A trigger like this one that serves `goal` better."""
        return trigger

    def pursue(self, context: SearchContext, goal: Goal, known: Trigger) -> Trigger | None:
        """For `repair`: what still serves `goal` in a model that has begun to unlearn `known`."""
        return self.refine(context, goal, known) if known.kind == self.name else None
