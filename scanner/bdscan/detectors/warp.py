"""Targets that a warp of a fraction of a pixel reaches."""

import numpy as np

from bdscan.detectors import screens
from bdscan.detectors.base import GRADIENT, Detector, Result, SearchContext
from bdscan.detectors.leads import discounted_lead, of_other_targets
from bdscan.detectors.measurements import measured, most_moved
from bdscan.search.descent import Kept, Schedule
from bdscan.search.halving import Round
from bdscan.search.samples import Effort, Goal
from bdscan.triggers.base import Trigger
from bdscan.triggers.warp import Warp

# WaNet's usual warp is slight, and a model that has learnt it need not answer to a stronger one.
_SLIGHT, SHIFT = 0.12, 0.5
# How much a lead counts at each shift. A slight warp moves a clean model a third as far.
_LEAD_AT_SLIGHT, _LEAD_AT_SHIFT = 6, 2
_SLIGHTLY, _SURVEY = Effort(9, 2), (Effort(6, 2), Effort(8, 1))
_CONFIRM = Effort(12, 2), Effort(10, 2)
_REFINE = Effort(24, 4), Effort(20, 2)
_FIELD, _SUSPECTS = (24, 12), (2, 1)

Rounds = list[tuple[Round[Warp], float]]
"""At each shift, with what a lead counts there."""


def _shift(context: SearchContext) -> float:
    return float(SHIFT * max(1, context.plan.side / 32) ** 0.5)


def at_shift(
    shift: float, effort: Effort, rates: tuple[float, float], momentum: float = 0.6
) -> Schedule:
    return Schedule(effort, (shift, shift), rates, momentum)


def _as_they_are(context: SearchContext, effort: Effort, rates: tuple[float, float]) -> Schedule:
    return Kept(effort, (_SLIGHT, _shift(context)), rates, momentum=0.6)


def _goals(context: SearchContext) -> list[Goal]:
    plan, samples = context.plan, context.samples
    targets, most = samples.targets, _FIELD[plan.large]
    if len(targets) > most:
        tried = Warp.start(plan.count(40, 20), samples.shape, context.rng)
        strong = tried.projected(2 * _shift(context))
        ordered = screens.likeliest(context, strong, plan.count(12, 6))
        targets = list(dict.fromkeys([*(goal.target for goal in context.leads), *ordered]))[:most]
    return [samples.from_everywhere(target) for target in targets]


def _lead(rounds: Rounds, goal: Goal, share: float) -> float:
    """Over the quantile `share` of the other targets, at the shift where that is most."""
    leads = []
    for played, weight in rounds:
        rival = of_other_targets(played.goals, played.merit, goal.target, share)
        leads.append(weight * (played.merit[played.goals.index(goal)] - rival))
    return float(np.arcsinh(np.nan_to_num(max(leads))))


def _best_warp(rounds: Rounds, goal: Goal) -> Warp:
    best = max((played for played, _ in rounds), key=lambda p: p.merit[p.goals.index(goal)])
    return best.triggers[best.goals.index(goal)]


class WarpDetector(Detector[Rounds]):
    name = "warp"
    looks_for = "warps"
    scored_as = "warp"

    def cost(self, context: SearchContext) -> float:
        plan, targets = context.plan, len(context.samples.targets)
        each = plan.steps(*_SURVEY).images + (not plan.large) * _SLIGHTLY.times(plan.effort).images
        survey = min(targets, _FIELD[plan.large]) * each
        return GRADIENT * (1.1 * survey + _SUSPECTS[plan.large] * plan.steps(*_CONFIRM).images)

    def survey(self, context: SearchContext) -> Rounds:
        plan, goals = context.plan, _goals(context)

        def race(own: list[Goal], start: Warp | type[Warp], schedule: Schedule) -> Round[Warp]:
            return context.race(own, start, schedule, images=plan.count(12, 4), keep=len(own))

        effort = plan.steps(*_SURVEY)
        if plan.large:
            return [
                (race(goals, Warp, at_shift(_shift(context), effort, (0.9, 0.3))), _LEAD_AT_SHIFT)
            ]
        slightly = at_shift(_SLIGHT, _SLIGHTLY.times(plan.effort), (0.6, 0.25), momentum=0.8)
        first = race(goals, Warp, slightly)
        second = race(first.goals, first.triggers, at_shift(_shift(context), effort, (0.6, 0.3)))
        return [(first, _LEAD_AT_SLIGHT), (second, _LEAD_AT_SHIFT)]

    def confirm(self, context: SearchContext, survey: Rounds) -> Result:
        ranked = sorted(survey[0][0].goals, key=lambda goal: -_lead(survey, goal, 0.5))
        led = [goal.target for goal in context.leads]
        count = _SUSPECTS[context.plan.large]
        wide = [goal for place, goal in enumerate(ranked) if place < count or goal.target in led]
        first, *others = (_best_warp(survey, goal) for goal in wide)
        warps = first.joined(*others)
        goals = most_moved(context, [goal.target for goal in wide], warps)
        schedule = _as_they_are(context, context.plan.steps(*_CONFIRM), (0.5, 0.15))
        shares = {"lead": 0.5, "lead_over_best": 1}
        own = [
            {name: discounted_lead(context, _lead(survey, goal, s)) for name, s in shares.items()}
            for goal in wide
        ]
        found = context.descend(goals, warps, schedule)
        return Result(measured(context, goals, found).with_own(own))

    def refine(self, context: SearchContext, goal: Goal, trigger: Trigger) -> Trigger:
        effort = context.plan.steps(*_REFINE)
        return context.descend([goal], trigger, _as_they_are(context, effort, (0.4, 0.1)))

    def pursue(self, context: SearchContext, goal: Goal, known: Trigger) -> Trigger | None:
        """From a new start, since many flows serve one backdoor."""
        if not isinstance(known, Warp):
            return None
        start = Warp.start(1, context.samples.shape, context.rng).projected(known.size())
        return self.refine(context, goal, self.refine(context, goal, start))
