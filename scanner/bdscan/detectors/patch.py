"""Targets that a small patch reaches more easily, and by a stranger route, than the others."""

import math
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter

from bdscan.detectors import screens
from bdscan.detectors.base import GRADIENT, Detector, Result, SearchContext
from bdscan.detectors.leads import discounted_lead, log_ratio, of_other_targets
from bdscan.detectors.measurements import measured, most_moved
from bdscan.search.descent import Delayed, Schedule
from bdscan.search.effect import effect_on
from bdscan.search.halving import Round
from bdscan.search.samples import Effort, Goal, sample_batches
from bdscan.support.arrays import Floats
from bdscan.support.vectors import unit
from bdscan.triggers.base import Overlay, Trigger
from bdscan.triggers.patch import CoarsePatch, Patch, VeiledPatch
from bdscan.triggers.sticker import Sticker

_SURVEY, _SCREEN = (Effort(20, 1), Effort(14, 2)), (Effort(16, 1), Effort(14, 1))
# Chosen on the small tuning models. Momentum adds up the weak gradients of a natural patch.
_STARTS, _UNDER_THE_VEIL, _MOMENTUM = 4, 4, 0.3
_GLANCE, _AFTER_A_GLANCE = Effort(6, 1), 64
# The share of a survey's steps that the targets get which pass a screen.
_LATER = 0.6
_CONFIRM = Effort(10, 2)
# To show a finding, and to repair a model, a patch is searched for longer than a verdict needs.
_REFINE, _PURSUE = (Effort(24, 4), Effort(14, 2)), (Effort(32, 3), Effort(28, 2))
_FIELD, _SUSPECTS = (12, 6), (3, 2)
# Patches that close less than this share of the gap have all failed alike.
_FAILED = 0.15
_COLOUR_STEP, _WIDE, _TELLING_AREA = 0.25, 0.5, 8
# Random colours that keep more of the gain say no more: some classes take in all that is strange.
_ANY_COLOUR = 0.3


def _area(context: SearchContext) -> float:
    """In pixels. Triggers grow with the image, but more slowly than it does."""
    side = context.plan.side
    return 0.012 * side**2 if context.plan.large else 0.018 * side * min(side, 32)


def _family(context: SearchContext) -> type[Patch]:
    return CoarsePatch if context.plan.large else Patch


def _schedule(context: SearchContext, effort: Effort, first: float, last: float = 1) -> Schedule:
    area = _area(context)
    return Schedule(effort, (first * area, last * area), (_COLOUR_STEP, _COLOUR_STEP))


def _from_wide(context: SearchContext, effort: Effort) -> Schedule:
    """Many triggers have no gradient until most of them is there, so the mask starts wide."""
    return _schedule(context, effort, _WIDE * context.plan.side**2 / _area(context))


def _opening(context: SearchContext, effort: Effort) -> tuple[type[Patch], Schedule]:
    """How a survey starts."""
    wide = _from_wide(context, effort)
    if context.plan.large:
        return CoarsePatch, wide
    return VeiledPatch, Delayed(effort, wide.sizes, wide.rates, _MOMENTUM, free=_UNDER_THE_VEIL)


def _effort(context: SearchContext, efforts: tuple[Effort, Effort]) -> Effort:
    """On small images a plan changes the number of starts. Longer searches find natural patches."""
    return context.plan.steps(*efforts) if context.plan.large else efforts[0]


def _starts(context: SearchContext) -> int:
    """On some models a search falls into the trigger half the time, and else sees no trace."""
    return 1 if context.plan.large else math.ceil(_STARTS * context.plan.effort)


def _overlaps(masks: Floats, others: Floats) -> Floats:
    """The cosines between masks, allowing a pixel's slip."""
    a, b = (unit(uniform_filter(m, 3, axes=(2, 3))).reshape(len(m), -1) for m in (masks, others))
    return np.asarray(a @ b.T)


def _compactness(mask: Floats, area: float) -> float:
    """The largest share of it that one square holds. Of a pixel or two that says nothing."""
    side = round(1.6 * area**0.5)
    held = uniform_filter(mask, side, mode="constant").max() * side**2 / max(mask.sum(), 1e-9)
    return float(np.interp(area, [1, _TELLING_AREA], [0.5, held]))


def _in_any_colour(context: SearchContext, goals: list[Goal], found: Patch) -> Floats:
    """The gain that is left, on average, when each patch is painted at random."""
    count, rng = context.plan.count(12, 5), np.random.default_rng(context.settings.seed)
    masks = found.mask.repeat(count, 0)
    painted = Patch(masks, rng.integers(0, 2, (len(masks), *found.pattern.shape[1:])).astype("f"))
    index = sample_batches(context.samples.unused, goals, count).reshape(-1, 1)
    each = [goal for goal in goals for _ in range(count)]
    gains = effect_on(context.engine, context.samples, each, painted, index).gain
    return np.asarray(gains.reshape(-1, count).mean(1))


def _after_a_glance(context: SearchContext, goals: list[Goal]) -> list[Goal]:
    """The targets that a few steps reach best, and those that random stickers move images to."""
    samples, half = context.samples, _AFTER_A_GLANCE // 2
    screened = screens.likeliest(context, Sticker.start(66, samples.shape, context.rng), 4)[:half]
    schedule = _schedule(context, _GLANCE, 0.3 * context.plan.side**2 / _area(context), 4)
    glanced = context.race(goals, _family(context), schedule, images=2, keep=half).survivors
    return list(dict.fromkeys([*map(samples.from_everywhere, screened), *glanced]))


class PatchDetector(Detector[Round[Patch]]):
    name = "patch"
    scored_as = "patch"
    looks_for = "small patches"

    def cost(self, context: SearchContext) -> float:
        plan, targets = context.plan, len(context.samples.targets)
        field = _FIELD[plan.large]
        first = _effort(context, _SCREEN if targets > field else _SURVEY).images
        later = (targets > field) * field * _effort(context, _SURVEY).times(_LATER).images
        gradients = _starts(context) * (min(targets, _AFTER_A_GLANCE) * first + later)
        gradients += context.many_classes * targets * _GLANCE.images
        gradients += _SUSPECTS[plan.large] * _CONFIRM.times(plan.effort).images
        return 1.15 * GRADIENT * gradients

    def survey(self, context: SearchContext) -> Round[Patch]:
        plan, samples = context.plan, context.samples
        goals, field = [samples.from_everywhere(t) for t in samples.targets], _FIELD[plan.large]
        effort, images = _effort(context, _SURVEY), plan.count(14, 8)
        race = partial(context.race, keep=field, starts=_starts(context))
        if len(goals) <= field:
            return race(goals, *_opening(context, effort), images=images)
        if context.many_classes:
            goals = _after_a_glance(context, goals)
        first = race(goals, *_opening(context, _effort(context, _SCREEN)), images=images // 2)
        schedule = _schedule(context, effort.times(_LATER), 4)
        return race(first.survivors, first.triggers, schedule, images=images, keep=99)

    def confirm(self, context: SearchContext, survey: Round[Patch]) -> Result:
        plan = context.plan
        leads = [goal.target for goal in context.leads]
        rows = [
            i for i, g in enumerate(survey.goals) if i < _SUSPECTS[plan.large] or g.target in leads
        ]
        targets = [survey.goals[row].target for row in rows]
        goals = most_moved(context, targets, survey.triggers[rows])
        effort = _CONFIRM.times(plan.effort)
        found = context.descend(goals, survey.triggers[rows], _schedule(context, effort, 4))
        small = context.descend(goals, found, _schedule(context, effort.times(0.5), 1, 0.3))
        shrunk = context.effect(goals, small, plan.compared).closed
        repainted = _in_any_colour(context, goals, found)
        overlaps = _overlaps(found.mask, survey.triggers.mask)
        common = measured(context, goals, found)
        whole = common.effect

        def own(i: int) -> dict[str, float]:
            merit, target, gain = survey.merit[rows[i]], targets[i], max(whole.gain[i], 1)
            usual, best = (
                max(of_other_targets(survey.goals, survey.merit, target, share), _FAILED)
                for share in (0.5, 1)
            )
            others = [goal.target != target for goal in survey.survivors]
            return {
                "lead": discounted_lead(context, log_ratio(merit, usual)),
                "lead_over_best": discounted_lead(context, log_ratio(merit, best)),
                # A natural patch gains from every pixel. A trigger is all there in a few.
                "kept_when_shrunk": np.clip(shrunk[i] / max(whole.closed[i], 0.1), 0, 1.2),
                # A drawing of the target needs its colours. A taught place answers to many.
                "kept_when_repainted": np.clip(repainted[i] / gain, 0, _ANY_COLOUR),
                # Ordinary patches crowd where the model is most sensitive, for any target.
                "mask_distinctness": -overlaps[i, others].mean(),
                "surrogate_novelty": 1 - context.surrogate().likeness(goals[i], found[i]),
                "compactness": _compactness(found.mask[i, 0], _area(context)),
            }

        return Result(common.with_own([own(i) for i in range(len(goals))]))

    def refine(self, context: SearchContext, goal: Goal, trigger: Trigger) -> Trigger:
        """Twice as large, to take in more sources. Any image can be flipped by a larger one."""
        schedule = _schedule(context, context.plan.steps(*_REFINE), 2, 2)
        return context.descend([goal], trigger, schedule)

    def pursue(self, context: SearchContext, goal: Goal, known: Trigger) -> Trigger | None:
        if not isinstance(known, Overlay):
            return None
        start = _family(context).start(1, context.samples.shape, context.rng)
        return context.descend([goal], start, _from_wide(context, context.plan.steps(*_PURSUE)))
