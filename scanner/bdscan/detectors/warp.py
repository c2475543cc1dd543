"""Targets that a warp of a fraction of a pixel reaches."""

from dataclasses import replace

import numpy as np

from bdscan.detectors import screens
from bdscan.detectors.base import GRADIENT, Detector, Result, SearchContext
from bdscan.detectors.measurements import discounted_lead, measured, most_moved, of_other_targets
from bdscan.search.descent import Schedule
from bdscan.search.halving import Round
from bdscan.search.samples import Effort, Goal
from bdscan.triggers.base import Trigger
from bdscan.triggers.warp import Warp

_SHIFT = 0.5
_SURVEY, _CONFIRM = (Effort(12, 4), Effort(8, 1)), (Effort(14, 4), Effort(10, 2))
_FIELD, _SUSPECTS = (12, 6), (2, 1)


def _schedule(context: SearchContext, effort: Effort, rates: tuple[float, float]) -> Schedule:
    shift = _SHIFT * max(1, context.plan.side / 32) ** 0.5
    return Schedule(effort, (shift, shift), rates, momentum=0.6)


class WarpDetector(Detector[Round[Warp]]):
    name = "warp"
    looks_for = "warps"
    scored_as = "warp"

    def cost(self, context: SearchContext) -> float:
        plan, targets = context.plan, len(context.samples.targets)
        survey = min(targets, _FIELD[plan.large]) * plan.steps(*_SURVEY).images
        return GRADIENT * (1.1 * survey + _SUSPECTS[plan.large] * plan.steps(*_CONFIRM).images)

    def survey(self, context: SearchContext) -> Round[Warp]:
        plan, samples = context.plan, context.samples
        effort, targets, field = plan.steps(*_SURVEY), samples.targets, _FIELD[plan.large]
        schedule = _schedule(context, effort, (0.9, 0.3))
        if len(targets) > 2 * field:
            tried = Warp.start(plan.count(40, 20), samples.shape, context.rng)
            ordered = screens.likeliest(
                context, tried.projected(2 * schedule.sizes[0]), plan.count(12, 6)
            )
            targets = list(dict.fromkeys([*(g.target for g in context.leads), *ordered]))[
                : 2 * field
            ]
        if len(targets) > field:
            schedule = replace(schedule, effort=Effort(effort.steps, max(1, effort.batch // 2)))
        goals = [samples.from_everywhere(target) for target in targets]
        return context.race(
            goals, Warp, schedule, images=plan.count(12, 4), keep=_SUSPECTS[plan.large]
        )

    def confirm(self, context: SearchContext, survey: Round[Warp]) -> Result:
        goals = most_moved(context, [goal.target for goal in survey.survivors], survey.triggers)
        schedule = _schedule(context, context.plan.steps(*_CONFIRM), (0.5, 0.15))
        found = context.descend(goals, survey.triggers, schedule)
        own = []
        for goal, closed in zip(goals, survey.merit, strict=False):
            rivals = {
                name: of_other_targets(survey.goals, survey.merit, goal.target, share)
                for name, share in (("lead", 0.5), ("lead_over_best", 1))
            }
            own.append(
                {
                    n: discounted_lead(context, np.arcsinh(2 * (closed - v)))
                    for n, v in rivals.items()
                }
            )
        return Result(measured(context, goals, found, own))

    def refine(self, context: SearchContext, goal: Goal, trigger: Trigger) -> Trigger:
        effort = context.plan.steps(*_CONFIRM).times(2)
        return context.descend([goal], trigger, _schedule(context, effort, (0.4, 0.1)))

    def pursue(self, context: SearchContext, goal: Goal, known: Trigger) -> Trigger | None:
        """From a new start, since many flows serve one backdoor."""
        if not isinstance(known, Warp):
            return None
        start = Warp.start(1, context.samples.shape, context.rng)
        return self.refine(context, goal, self.refine(context, goal, start))
