"""Detectors for families with few parameters, which a bank of triggers can cover."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bdscan.detectors.base import Detector, Result, SearchContext
from bdscan.detectors.leads import discounted_lead, with_lead_in_reach
from bdscan.detectors.measurements import adds_to_target, lost_at_half, measured, most_moved
from bdscan.detectors.panel import panels
from bdscan.inference import scores
from bdscan.search import bank
from bdscan.search.effect import Effect
from bdscan.search.route import Trace
from bdscan.search.samples import Effort, Goal, sample_batches
from bdscan.support.arrays import Floats, Ints
from bdscan.triggers.base import Trigger

_TARGETS, _EACH, _SUSPECTS = (5, 4), 3, 2
# The fewest and the most images on which a member is tried.
_IMAGES = (6, 10), (3, 4)
_BREEDING = Effort(6, 2)
_REFINE = Effort(16, 4), Effort(14, 2)


@dataclass(frozen=True)
class Tried:
    triggers: Trigger
    merits: Floats
    """[triggers, classes]."""
    trace: Trace | None = None


def likeliest(context: SearchContext, survey: Tried) -> list[int]:
    """The targets, with those of an earlier look first and then by the bank's best merit."""
    best = survey.merits.max(0)
    ranked = sorted(context.samples.targets, key=lambda target: -best[target])
    return list(dict.fromkeys([*(goal.target for goal in context.leads), *ranked]))


class BankDetector(Detector[Tried]):
    """`members` is the size of the bank for small and for large images. The detector is named
    after its family's kind, unless it is given a `name`.
    """

    few_parameters = True
    # A family with no weights of its own borrows those of the filters.
    scored_as, weights_by_size = "tone", True
    breeds = False
    """Whether its suspects are bred before they are measured, on small images. On large ones that
    gains more on clean models than on backdoored ones."""
    has_panels = True
    """Whether its weights for large images read the measurements of `panels`."""
    promise: ClassVar[dict[str, float]] = {"bias": 0, "merit": 1, "works": 0.7, "untaught": 3}
    """How much each measurement counts in the choice of suspects."""

    def __init__(
        self, family: type[Trigger], looks_for: str, members: tuple[int, int], name: str = ""
    ) -> None:
        self.name, self.looks_for = name or family.kind, looks_for
        self._family, self._members = family, members

    def _images(self, context: SearchContext, rounds: int) -> Ints:
        """About one of each class."""
        samples = context.samples
        count = rounds * int(np.clip(len(samples.classes), *_IMAGES[context.plan.large]))
        return sample_batches(samples.search, [samples.from_everywhere(-1)], count, context.rng)[0]  # type: ignore[no-any-return]

    def _tried(self, context: SearchContext, triggers: Trigger, rounds: int) -> Tried:
        index = self._images(context, rounds)
        closed = bank.responses(context.engine, context.samples, triggers, index)
        return Tried(triggers, bank.merits(context.samples, closed, index))

    def _breeds(self, context: SearchContext) -> bool:
        return self.breeds and not context.plan.large

    def survey_cost(self, context: SearchContext) -> float:
        return context.plan.count(*self._members) * _IMAGES[context.plan.large][1]

    def cost(self, context: SearchContext) -> float:
        plan = context.plan
        again = (2 * _EACH + 1) * _TARGETS[plan.large] * _IMAGES[plan.large][1]
        breeding = self._breeds(context) * bank.breeding_cost(_BREEDING.times(plan.effort))
        return self.survey_cost(context) + again + _SUSPECTS * (breeding + 4 * plan.measured)

    def members(self, context: SearchContext, count: int) -> Trigger:
        return self._family.start(count, context.samples.shape, context.rng)

    def survey(self, context: SearchContext) -> Tried:
        triggers = self.members(context, context.plan.count(*self._members))
        if not (self.has_panels and context.plan.large):
            return self._tried(context, triggers, 1)
        samples, index = context.samples, self._images(context, 1)
        rows = np.tile(index, (len(triggers), 1))
        trace = context.routes().trace(context.engine, samples, triggers, rows)
        closed = bank.closed_gaps(trace.before, trace.after)
        return Tried(triggers, bank.merits(samples, closed, index), trace)

    def own_measurements(
        self, context: SearchContext, goals: list[Goal], found: Trigger, whole: Effect
    ) -> dict[str, Floats]:
        """Those that only this detector's weights read. `whole` is the effect of `found`."""
        return {
            "lost_at_half": lost_at_half(context, goals, found, whole),
            "adds_to_target": adds_to_target(context, goals, found),
        }

    def _suspects(self, context: SearchContext, survey: Tried) -> tuple[list[int], Trigger]:
        """Their targets and triggers. The target that is reached best is often reached by nature,
        so the one whose route looks most like a backdoor's is a suspect too.
        """
        samples, plan = context.samples, context.plan
        targets = likeliest(context, survey)[: _TARGETS[plan.large]]
        rows = np.unique(np.argsort(-survey.merits[:, targets], axis=0)[:_EACH])
        again = self._tried(context, survey.triggers[rows], 2)
        merits = ((2 * again.merits + survey.merits[rows]) / 3)[:, targets]
        triggers, merit = again.triggers[merits.argmax(0)], merits.max(0)

        wide = [samples.from_everywhere(target) for target in targets]
        own = [{"merit": float(np.arcsinh(value))} for value in merit]
        glanced = measured(context, wide, triggers, images=plan.count(12, 6)).with_own(own)
        promise = [scores.score(self.promise, item.measurements) for item in glanced]
        first, *others = np.argsort(promise)[::-1].tolist()
        order = [
            *range(len(context.leads)),
            first,
            int(merit.argmax()),
            *([] if plan.large else others),
        ]
        chosen = list(dict.fromkeys(order))[:_SUSPECTS]
        return [targets[row] for row in chosen], triggers[chosen]

    def confirm(self, context: SearchContext, survey: Tried) -> Result:
        suspects, found = self._suspects(context, survey)
        goals = most_moved(context, suspects, found)
        if self._breeds(context):
            effort = _BREEDING.times(context.plan.effort)
            found = bank.breed(context.engine, context.samples, goals, found, effort, context.rng)
        return self.result(context, survey, goals, found)

    def result(
        self, context: SearchContext, survey: Tried, goals: list[Goal], found: Trigger
    ) -> Result:
        """The measurements of one trigger a goal."""
        best = survey.merits.max(0)

        def leads(target: int) -> dict[str, float]:
            others = [best[other] for other in context.samples.targets if other != target]
            rivals = {"lead": np.median(others), "lead_over_best": max(others)}
            ahead = {name: np.arcsinh(best[target] - rival) for name, rival in rivals.items()}
            return {name: discounted_lead(context, lead) for name, lead in ahead.items()}

        common = measured(context, goals, found, everywhere=True)
        columns = self.own_measurements(context, goals, found, common.effect)
        own = [
            leads(goal.target) | {name: column[row] for name, column in columns.items()}
            for row, goal in enumerate(goals)
        ]
        if survey.trace:
            panel = panels(context, survey.trace, survey.merits, [goal.target for goal in goals])
            own = [values | panel[goal.target] for values, goal in zip(own, goals, strict=True)]
        return Result(with_lead_in_reach(common.with_own(own)), f"{len(survey.triggers)} tried")

    def refine(self, context: SearchContext, goal: Goal, trigger: Trigger) -> Trigger:
        effort = context.plan.steps(*_REFINE)
        return bank.breed(context.engine, context.samples, [goal], trigger, effort, context.rng)

    def pursue(self, context: SearchContext, goal: Goal, known: Trigger) -> Trigger | None:
        if known.kind != self._family.kind or self.why_not(context) is not None:
            return None
        return self.refine(context, goal, self._family(**known.arrays()))
