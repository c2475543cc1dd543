"""Warps that work from one class. Each source is driven away from itself, wherever that leads."""

from dataclasses import dataclass

import numpy as np

from bdscan.detectors.base import GRADIENT, Detector, Result, SearchContext
from bdscan.detectors.measurements import compressed, measured
from bdscan.detectors.warp import SHIFT, at_shift
from bdscan.search.effect import departures, effect_on
from bdscan.search.samples import Effort, Goal, sample_batches
from bdscan.support.arrays import Floats
from bdscan.triggers.base import Trigger
from bdscan.triggers.warp import Warp

# Chosen on the small tuning models.
_AWAY, _CONFIRM = Effort(6, 3), Effort(10, 3)
_SUSPECTS, _GLANCED, _RANDOM = 3, 4, 12


@dataclass(frozen=True)
class Departures:
    """Each source's warp and where it leads, the likeliest first."""

    goals: list[Goal]
    warps: Warp


def _by_any_warp(context: SearchContext, goals: list[Goal]) -> Floats:
    """The margin that random warps reach. What a model learns of a warp is mostly its blur."""
    samples = context.samples
    each = [goal for goal in goals for _ in range(_RANDOM)]
    warps = Warp.start(len(each), samples.shape, context.rng).projected(SHIFT)
    index = sample_batches(samples.unused, goals, _RANDOM).reshape(-1, 1)
    after = effect_on(context.engine, samples, each, warps, index).after
    return compressed(after.reshape(len(goals), -1).mean(1))


class PairWarpDetector(Detector[Departures]):
    name = "pair-warp"
    scored_as = "pair-warp"
    looks_for = "warps that work from one class"

    def why_not(self, context: SearchContext) -> str | None:
        if (reason := super().why_not(context)) is not None:
            return reason
        return "only for small images" if context.plan.large else context.why_not_each_source()

    def cost(self, context: SearchContext) -> float:
        plan, sources = context.plan, len(context.samples.classes)
        away, confirm = (effort.times(plan.effort).images for effort in (_AWAY, _CONFIRM))
        each = GRADIENT * confirm + plan.measured + _RANDOM
        return sources * (GRADIENT * away + _GLANCED) + _SUSPECTS * each

    def survey(self, context: SearchContext) -> Departures:
        samples, sources = context.samples, np.array(context.samples.classes)
        away = [Goal((source,), source) for source in samples.classes]
        schedule = at_shift(SHIFT, _AWAY.times(context.plan.effort), (0.9, 0.3))
        warps = context.descend(away, Warp.start(len(away), samples.shape, context.rng), schedule)
        index = sample_batches(samples.search, away, _GLANCED, context.rng)
        after, gains, allowed = departures(context.engine, samples, warps, index, sources)
        promise = np.where(allowed, after + gains / 2, -np.inf)
        order = np.argsort(-promise.max(1))
        goals = [Goal((int(sources[row]),), int(promise[row].argmax())) for row in order]
        return Departures(goals, warps[order])

    def confirm(self, context: SearchContext, survey: Departures) -> Result:
        goals = list(dict.fromkeys([*context.leads, *survey.goals]))[:_SUSPECTS]
        sources = [goal.sources for goal in survey.goals]
        found = self._improved(
            context, goals, survey.warps[[sources.index(g.sources) for g in goals]]
        )
        own = [{"by_any_warp": reach} for reach in _by_any_warp(context, goals).tolist()]
        return Result(measured(context, goals, found).with_own(own))

    def _improved(self, context: SearchContext, goals: list[Goal], warps: Trigger) -> Trigger:
        schedule = at_shift(SHIFT, _CONFIRM.times(context.plan.effort), (0.5, 0.15))
        return context.descend(goals, warps, schedule)

    def refine(self, context: SearchContext, goal: Goal, trigger: Trigger) -> Trigger:
        return self._improved(context, [goal], trigger)
