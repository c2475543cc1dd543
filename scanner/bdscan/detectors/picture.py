"""Targets that a smooth picture, blended into the image, reaches more easily than the others."""

from dataclasses import dataclass

import numpy as np

from bdscan.detectors.base import GRADIENT, Detector, Evidence, Result, SearchContext
from bdscan.detectors.leads import discounted_lead, of_other_targets
from bdscan.detectors.measurements import kept, measured, most_moved
from bdscan.inference import scores
from bdscan.search.descent import Schedule
from bdscan.search.samples import Effort, Goal
from bdscan.support.arrays import Floats
from bdscan.triggers.base import Trigger
from bdscan.triggers.picture import Picture

# Chosen on the small tuning models.
_OPACITY = 0.2
_SCREEN, _SURVEY, _CONFIRM = Effort(4, 2), Effort(10, 2), Effort(8, 2)
_REFINE, _PURSUE = Effort(16, 3), Effort(16, 6)
_FIELD, _SUSPECTS = 12, 3
# Pictures that close less than this share of the gap have all failed alike.
_FAILED = 0.1
# How much each measurement counts in the choice of suspects.
_PROMISE = {"bias": 0.0, "lead": 1.0, "economy_lead": 1.0, "untaught": 1.0}


@dataclass(frozen=True)
class Glanced:
    """One picture a target, and what it does to all other classes."""

    pictures: Picture
    evidence: list[Evidence]


def _schedule(effort: Effort, rates: tuple[float, float]) -> Schedule:
    return Schedule(effort, (_OPACITY, _OPACITY), rates, momentum=0.6)


def _leads(context: SearchContext, glanced: list[Evidence], row: int) -> dict[str, float]:
    goals = [item.goal for item in glanced]
    closed = np.log([max(item.measurements["closed"], _FAILED) for item in glanced])
    economy = np.array([item.measurements["economy"] for item in glanced])

    def lead(values: Floats, share: float) -> float:
        rival = of_other_targets(goals, values, goals[row].target, share)
        return discounted_lead(context, values[row] - rival)

    return {
        "lead": lead(closed, 0.5),
        "lead_over_best": lead(closed, 1),
        "economy_lead": lead(economy, 0.5),
    }


class PictureDetector(Detector[Glanced]):
    name = "picture"
    scored_as = "picture"
    looks_for = "blended pictures and reflections"

    def why_not(self, context: SearchContext) -> str | None:
        if (reason := super().why_not(context)) is not None:
            return reason
        if context.plan.large:
            return ""  # the blend detector takes its place
        if context.settings.profile == "quick":
            return "not in the quick profile"
        return "too many classes" if context.many_classes else None

    def cost(self, context: SearchContext) -> float:
        plan, targets = context.plan, len(context.samples.targets)
        field = min(targets, _FIELD)
        gradients = (targets > field) * targets * _SCREEN.images + field * _SURVEY.images
        gradients += _SUSPECTS * _CONFIRM.images
        return GRADIENT * plan.effort * gradients + (field / 2 + 3 * _SUSPECTS) * plan.measured

    def survey(self, context: SearchContext) -> Glanced:
        plan, samples = context.plan, context.samples
        goals = [samples.from_everywhere(target) for target in samples.targets]
        if len(goals) > _FIELD:
            schedule = _schedule(_SCREEN.times(plan.effort), (0.8, 0.5))
            screened = context.race(
                goals, Picture, schedule, images=plan.measured // 4, keep=_FIELD
            )
            goals, start = screened.survivors, screened.triggers
        else:
            start = Picture.start(len(goals), samples.shape, context.rng)
        found = context.descend(goals, start, _schedule(_SURVEY.times(plan.effort), (0.8, 0.3)))
        return Glanced(found, measured(context, goals, found, images=plan.measured // 2).evidence)

    def confirm(self, context: SearchContext, survey: Glanced) -> Result:
        plan, targets = context.plan, [item.goal.target for item in survey.evidence]
        leads = [_leads(context, survey.evidence, row) for row in range(len(targets))]
        promise = [
            scores.score(_PROMISE, item.measurements | own)
            for item, own in zip(survey.evidence, leads, strict=True)
        ]
        led = [targets.index(goal.target) for goal in context.leads]
        rows = list(dict.fromkeys([*led, *np.argsort(promise)[::-1].tolist()]))[:_SUSPECTS]
        goals = most_moved(context, [targets[row] for row in rows], survey.pictures[rows])
        schedule = _schedule(_CONFIRM.times(plan.effort), (0.4, 0.15))
        found = context.descend(goals, survey.pictures[rows], schedule)
        common = measured(context, goals, found)
        # A natural cue works both ways. A backdoor that is off cannot be turned further off.
        left = kept(context, goals, found.map(np.negative), common.effect).clip(-1, 1).tolist()
        own = [leads[r] | {"kept_when_inverted": k} for r, k in zip(rows, left, strict=True)]
        return Result(common.with_own(own))

    def refine(self, context: SearchContext, goal: Goal, trigger: Trigger) -> Trigger:
        schedule = _schedule(_REFINE.times(context.plan.effort), (0.4, 0.1))
        return context.descend([goal], trigger, schedule)

    def pursue(self, context: SearchContext, goal: Goal, known: Trigger) -> Trigger | None:
        """Whatever was found, since a model that has learnt a picture also answers to filters,
        stripes and mixes, and from other sources. Unlearning those leaves the picture at work.

        On large images descent finds a picture for any target, and `blend` takes its place.
        """
        if context.plan.large:
            return None
        if isinstance(known, Picture):
            return self.refine(context, goal, known)
        start = Picture.start(1, context.samples.shape, context.rng)
        wide = context.samples.from_everywhere(goal.target)
        return context.descend([wide], start, _schedule(_PURSUE, (0.8, 0.15)))
