"""Photo filters: a bank names the likeliest targets, and descent finds a mild filter for each.

A strong filter takes the images of a clean model to some class too.
"""

from dataclasses import replace

import numpy as np

from bdscan.detectors.bank import BankDetector, Tried, likeliest
from bdscan.detectors.base import GRADIENT, Result, SearchContext
from bdscan.detectors.measurements import most_moved
from bdscan.search.descent import PerGoal
from bdscan.search.effect import effect_on
from bdscan.search.samples import PI, Effort, Goal, sample_batches
from bdscan.triggers.base import Trigger
from bdscan.triggers.tone import LARGEST, Tone

# All were chosen on the small tuning models. Pairs are for small and for large images.
_FROM_ALL, _FROM_FEW = 0.11, 0.15
_TARGETS, _NARROWED = 3, (2, 1)
_DESCENT = Effort(10, 2), Effort(9, 2)
_REFINE = Effort(10, 4), Effort(9, 2)
# Descent goes past what a backdoor needs, and adds natural cues. A milder filter tells more.
_MEASURED_AT = 0.7, 1.0


def _descended(
    context: SearchContext, goals: list[Goal], start: Trigger, effort: Effort, *sizes: float
) -> Tone:
    schedule = PerGoal(effort, (1, 1), (0.6, 0.15), momentum=0.6, resisting=True, factors=sizes)
    first = Tone(**start.arrays()).plausible().projected(np.array(sizes, np.float32))
    return context.descend(goals, first, schedule)


def _works(context: SearchContext, goal: Goal, found: Tone) -> bool:
    index = sample_batches(context.samples.search, [goal], context.plan.measured)
    after = effect_on(context.engine, context.samples, [goal], found, index).after
    return bool((after > 0).mean() >= PI)


class ToneDetector(BankDetector):
    def __init__(self) -> None:
        super().__init__(Tone, "tone and colour filters", members=(100, 56))

    def cost(self, context: SearchContext) -> float:
        plan = context.plan
        each = GRADIENT * plan.steps(*_DESCENT).images + 4 * plan.measured
        searches = _TARGETS + _NARROWED[plan.large]
        return self.survey_cost(context) + searches * each

    def members(self, context: SearchContext, count: int) -> Trigger:
        usual = 0 if context.plan.large else count // 2
        arbitrary = super().members(context, count - usual)
        if not usual:
            return arbitrary
        return arbitrary.joined(Tone.photographic(usual, context.samples.shape, context.rng))

    def confirm(self, context: SearchContext, survey: Tried) -> Result:
        targets = likeliest(context, survey)[:_TARGETS]
        parents = survey.triggers[survey.merits[:, targets].argmax(0)]
        first = slice(_NARROWED[context.plan.large])
        wide = [context.samples.from_everywhere(target) for target in targets]
        narrow = most_moved(context, targets[first], parents[first])
        goals = wide + narrow
        sizes = [_FROM_ALL] * len(wide) + [_FROM_FEW] * len(narrow)
        starts = parents[[targets.index(goal.target) for goal in goals]]
        found = _descended(context, goals, starts, context.plan.steps(*_DESCENT), *sizes)
        milder = found.projected(found.size() * _MEASURED_AT[context.plan.large])
        result = self.result(context, survey, goals, milder)
        evidence = [replace(item, trigger=found[i]) for i, item in enumerate(result.evidence)]
        return replace(result, evidence=evidence)

    def refine(self, context: SearchContext, goal: Goal, trigger: Trigger) -> Trigger:
        """No stronger than it must be: a repair against a harsh filter leaves the milder ones."""
        strongest = min(Tone.strongest * float(trigger.size()[0]), LARGEST)
        effort = context.plan.steps(*_REFINE)
        for size in sorted({min(strongest, Tone.strongest * _FROM_ALL), strongest}):
            first = _descended(context, [goal], trigger, effort, size)
            found = _descended(context, [goal], first, effort, size)
            if size == strongest or _works(context, goal, found):
                break
        return found
