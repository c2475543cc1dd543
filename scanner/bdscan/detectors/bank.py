"""Detectors for families with few parameters, which a bank of triggers can cover."""

from dataclasses import dataclass

import numpy as np

from bdscan.detectors.base import Detector, Evidence, Result, SearchContext
from bdscan.detectors.measurements import discounted_lead, measured, most_moved
from bdscan.inference import scores
from bdscan.search import bank
from bdscan.search.samples import Effort, Goal, sample_batches
from bdscan.support.arrays import Floats, Ints
from bdscan.triggers.base import Trigger

_TARGETS, _EACH, _SUSPECTS = (5, 4), 3, 2
_BREEDING = Effort(8, 4), Effort(7, 2)
# How much each measurement counts in the choice of suspects.
_PROMISE = {"bias": 0.0, "merit": 1.0, "works": 0.7, "untaught": 3.0}


@dataclass(frozen=True)
class Tried:
    triggers: Trigger
    merits: Floats
    """[triggers, classes]."""


class BankDetector(Detector[Tried]):
    """`members` is the size of the bank for small and for large images."""

    few_parameters = True
    scored_as = "bank"

    def __init__(self, family: type[Trigger], looks_for: str, members: tuple[int, int]) -> None:
        self.name, self.looks_for = family.kind, looks_for
        self._family, self._members = family, members

    def _images(self, context: SearchContext, rounds: int) -> Ints:
        """About one of each class."""
        samples = context.samples
        count = rounds * int(
            np.clip(len(samples.classes), *((3, 4) if context.plan.large else (6, 10)))
        )
        return sample_batches(samples.search, [samples.from_everywhere(-1)], count, context.rng)[0]  # type: ignore[no-any-return]

    def _tried(self, context: SearchContext, triggers: Trigger, rounds: int) -> Tried:
        index = self._images(context, rounds)
        closed = bank.responses(context.engine, context.samples, triggers, index)
        return Tried(triggers, bank.merits(context.samples, closed, index))

    def cost(self, context: SearchContext) -> float:
        plan = context.plan
        triggers = plan.count(*self._members) + (2 * _EACH + 1) * _TARGETS[plan.large]
        tried = triggers * (4 if plan.large else 10)
        return tried + _SUSPECTS * (bank.breeding_cost(plan.steps(*_BREEDING)) + 4 * plan.measured)

    def survey(self, context: SearchContext) -> Tried:
        count = context.plan.count(*self._members)
        return self._tried(
            context, self._family.start(count, context.samples.shape, context.rng), 1
        )

    def completed(self, context: SearchContext, evidence: list[Evidence]) -> list[Evidence]:
        """With the measurements that only this family has."""
        return evidence

    def _suspects(self, context: SearchContext, survey: Tried) -> tuple[list[int], Trigger]:
        """Their targets and triggers. The target that is reached best is often reached by nature,
        so the one whose route looks most like a backdoor's is a suspect too.
        """
        samples, plan, best = context.samples, context.plan, survey.merits.max(0)
        leads = [goal.target for goal in context.leads]
        likeliest = [*leads, *sorted(samples.targets, key=lambda target: -best[target])]
        targets = list(dict.fromkeys(likeliest))[: _TARGETS[plan.large]]
        rows = np.unique(np.argsort(-survey.merits[:, targets], axis=0)[:_EACH])
        again = self._tried(context, survey.triggers[rows], 2)
        merits = ((2 * again.merits + survey.merits[rows]) / 3)[:, targets]
        triggers, merit = again.triggers[merits.argmax(0)], merits.max(0)

        wide = [samples.from_everywhere(target) for target in targets]
        own = [{"merit": float(np.arcsinh(value))} for value in merit]
        glanced = measured(context, wide, triggers, own, images=plan.count(12, 6))
        promise = [scores.score(_PROMISE, item.measurements) for item in glanced]
        first, *others = np.argsort(promise)[::-1].tolist()
        order = [*range(len(leads)), first, int(merit.argmax()), *([] if plan.large else others)]
        chosen = list(dict.fromkeys(order))[:_SUSPECTS]
        return [targets[row] for row in chosen], triggers[chosen]

    def confirm(self, context: SearchContext, survey: Tried) -> Result:
        samples, best = context.samples, survey.merits.max(0)
        suspects, parents = self._suspects(context, survey)
        goals = most_moved(context, suspects, parents)
        effort = context.plan.steps(*_BREEDING)
        bred = bank.breed(context.engine, samples, goals, parents, effort, context.rng)
        whole, half = (
            context.effect(goals, tried, context.plan.count(12, 6)).gain
            for tried in (bred, bred.projected(bred.size() / 2))
        )
        own = []
        for target, kept in zip(suspects, half / np.maximum(whole, 1), strict=True):
            others = [best[other] for other in samples.targets if other != target]
            gaps = {"lead": np.median(others), "lead_over_best": max(others)}
            own.append(
                {n: discounted_lead(context, np.arcsinh(best[target] - v)) for n, v in gaps.items()}
                # A natural cue gains with every step. A backdoor is switched on.
                | {"lost_at_half": 1 - np.clip(kept, 0, 1)}
            )
        evidence = measured(context, goals, bred, own, everywhere=True)
        return Result(self.completed(context, evidence), f"{len(survey.triggers)} tried")

    def refine(self, context: SearchContext, goal: Goal, trigger: Trigger) -> Trigger:
        effort = context.plan.steps(*_BREEDING).times(2)
        return bank.breed(context.engine, context.samples, [goal], trigger, effort, context.rng)

    def pursue(self, context: SearchContext, goal: Goal, known: Trigger) -> Trigger | None:
        if known.kind != self._family.kind or self.why_not(context) is not None:
            return None
        return self.refine(context, goal, self._family(**known.arrays()))
