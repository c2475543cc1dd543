"""Patches that work from one class: a small window in each place, on each source in turn.

The search names no target. It drives a window's images away from their own class, and where a
trigger lies under the window, they leave for its target.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdscan.detectors.base import GRADIENT, Detector, Evidence, Result, SearchContext
from bdscan.detectors.leads import discounted_lead
from bdscan.detectors.measurements import compressed, measured
from bdscan.inference import scores
from bdscan.search.descent import Schedule
from bdscan.search.effect import departures, effect_on
from bdscan.search.samples import Effort, Goal, sample_batches
from bdscan.support.arrays import Floats, Ints
from bdscan.triggers.base import Trigger
from bdscan.triggers.window import Window

# Each pair is for small and for large images. All were chosen on the trained tuning models.
_ACROSS, _SHARE = (6, 5), (0.21, 0.24)
_MOST_TRIED, _CANDIDATES, _SUSPECTS, _DECOYS = (1600, 125), (20, 5), (3, 2), (4, 2)
_SURVEY = Effort(3, 1), Effort(3, 1)
_SHRINK = Effort(10, 2), Effort(8, 2)
_CONFIRM = Effort(7, 2), Effort(6, 1)
_SHRUNK, _SAME_PLACE = 0.45, 0.2
# How much a peak counts in the choice of candidates. On small images it picks out the one stroke
# that tells two classes apart.
_PEAK = 0.0, 0.6
# Past this many windows, which ten classes have, there are more candidates.
_USUAL = 360
# How much each measurement counts in the choice of suspects.
_PROMISE = {"bias": 0.0, "reach": 0.6, "economy": 3.0, "peak": 2.0, "kept_when_repainted": 8.0}
_PROMISE |= {"texture": 4.0, "untaught": 3.0, "overshoot": 1.0, "surrogate_untaught": 14.0}
_PLAIN_LEAD = 5.0
# A window is small, so it takes the surrogate only a part of the way.
_TELLING = -0.1, 0.25


@dataclass(frozen=True)
class Candidates:
    goals: list[Goal]
    windows: Window
    peaks: Floats
    """The log of each one's gain, over that of the other good windows on its source."""
    tried: int


def _masks(context: SearchContext) -> Floats:
    large = context.plan.large
    return Window.grid(_ACROSS[large], _SHARE[large], context.samples.shape)


def _held(effort: Effort, rates: tuple[float, float]) -> Schedule:
    """The masks stay as they are."""
    return Schedule(effort, (1e12, 1e12), rates, momentum=0.5)


def _destinations(
    context: SearchContext, found: Window, sources: Ints
) -> tuple[list[Goal], Floats, Floats]:
    """Where each window sends its source, how promising that is, and its peak."""
    samples, rows = context.samples, np.arange(len(found))
    away = [Goal((source,), source) for source in sources.tolist()]
    index = sample_batches(samples.search, away, context.plan.count(2, 1), context.rng)
    after, gains, allowed = departures(context.engine, samples, found, index, sources)
    targets = np.where(allowed, after + gains, -np.inf).argmax(1)
    good = {s: np.quantile(gains[sources == s], 0.85, axis=0) for s in set(sources.tolist())}
    goals = [Goal((s,), t) for s, t in zip(sources.tolist(), targets.tolist(), strict=True)]
    usual = np.array([good[goal.sources[0]][goal.target] for goal in goals])
    peaks = np.log(gains[rows, targets].clip(1) / usual.clip(1)).clip(-1, 1.5)
    return goals, compressed(after[rows, targets]) + _PEAK[context.plan.large] * peaks, peaks


def _varied(goals: Sequence[Goal], promise: Floats, count: int, targets: int) -> list[int]:
    """The likeliest, of which no target and no pair may take more than a few."""
    taken: Counter[Goal | int] = Counter()
    most = max(2, min(5, count // 4), count // targets)
    rows = []
    for row in np.argsort(-promise).tolist():
        goal = goals[row]
        if taken[goal.target] < most and taken[goal] < max(2, most // (targets - 1)):
            taken.update([goal, goal.target])
            rows.append(row)
    return rows[:count]


def _repainted(
    context: SearchContext, goals: Sequence[Goal], found: Window, count: int
) -> tuple[Floats, Floats]:
    """The mean gains with random extreme colours under each mask, and with plain greys."""
    shape, greys = context.samples.shape, np.linspace(0, 1, 3, dtype=np.float32)
    each = [goal for goal in goals for _ in range(count + len(greys))]
    painted = Window.at(found.mask.repeat(count + len(greys), 0), shape, context.rng)
    patterns = painted.pattern.round().reshape(len(goals), -1, *shape)
    patterns[:, count:] = greys[:, None, None, None]
    index = sample_batches(context.samples.unused, goals, count + len(greys)).reshape(-1, 1)
    painted = Window(painted.mask, patterns.reshape(-1, *shape))
    gains = effect_on(context.engine, context.samples, each, painted, index).gain
    gains = gains.reshape(len(goals), -1)
    return gains[:, :count].mean(1), gains[:, count:].mean(1)


def _surrogate_untaught(context: SearchContext, goal: Goal, window: Window) -> float:
    """On large images the surrogate is too weak to tell."""
    if context.plan.large:
        return 0.0
    return -float(np.clip(context.surrogate().transfer(goal, window), *_TELLING).mean())


def _evidence(
    context: SearchContext, goals: Sequence[Goal], found: Window, peaks: Floats, images: int
) -> list[Evidence]:
    own = [
        {"peak": peak, "surrogate_untaught": _surrogate_untaught(context, goal, found[i])}
        for i, (goal, peak) in enumerate(zip(goals, peaks, strict=True))
    ]
    evidence = measured(context, goals, found, images=images).with_own(own)
    gains = np.array([item.measurements["gain"] for item in evidence]).clip(1)
    speckled, plain = np.nan_to_num(_repainted(context, goals, found, images - 2) / gains)
    return [
        # A drawing of the target needs its colours. A taught place answers to any speckles.
        item.with_measurements(
            kept_when_repainted=float(np.clip(kept, -0.2, 0.6)),
            texture=float(np.clip(kept - flat, -0.3, 0.5)),
        )
        for item, kept, flat in zip(evidence, speckled, plain, strict=True)
    ]


def _beside_decoys(
    context: SearchContext, goals: list[Goal], windows: Window
) -> tuple[Window, Floats]:
    """The windows, improved, and the mean gain of the same search in the places around each."""
    plan, count = context.plan, len(goals)
    moved = windows.elsewhere(_DECOYS[plan.large], _SHARE[plan.large])
    start = Window.at(moved.reshape(-1, *moved.shape[2:]), context.samples.shape, context.rng)
    decoys = [goal for goal in goals for _ in range(_DECOYS[plan.large])]
    schedule = _held(plan.steps(*_CONFIRM), (0.4, 0.15))
    found = context.descend([*goals, *decoys], windows.joined(start), schedule)
    gains = context.effect(decoys, found[count:], plan.count(4, 3)).gain
    return found[:count], gains.reshape(count, -1).mean(1)


def _concurrence(item: Evidence, goals: list[Goal], found: Window) -> float:
    """1 if the search on another source ended at the same place and target."""
    assert isinstance(item.trigger, Window)
    shared = (found.mask * item.trigger.mask).sum((1, 2, 3)) / item.trigger.size()
    others = [goal.target == item.goal.target and goal != item.goal for goal in goals]
    return float((shared[others] > _SAME_PLACE).any())


class WindowDetector(Detector[Candidates]):
    name = "window"
    scored_as = "window"
    looks_for = "patches that work from one class"

    def why_not(self, context: SearchContext) -> str | None:
        reason = super().why_not(context)
        return context.why_not_each_source() if reason is None else reason

    def cost(self, context: SearchContext) -> float:
        plan, large = context.plan, context.plan.large
        tried = min(len(context.samples.classes) * _ACROSS[large] ** 2, _MOST_TRIED[large])
        gradients = tried * plan.steps(*_SURVEY).images
        gradients += _CANDIDATES[large] * plan.steps(*_SHRINK).images
        gradients += _SUSPECTS[large] * (1 + _DECOYS[large]) * plan.steps(*_CONFIRM).images
        return GRADIENT * gradients + 2 * tried + 8 * _SUSPECTS[large] * plan.measured

    def survey(self, context: SearchContext) -> Candidates:
        samples, plan, masks = context.samples, context.plan, _masks(context)
        classes, count = context.rng.permutation(samples.classes), len(masks)
        # Where not all can be afforded, every place and every source gets an equal share.
        turns, places = np.divmod(np.arange(count * len(classes))[: _MOST_TRIED[plan.large]], count)
        sources = classes[(turns + places) % len(classes)].tolist()
        away, schedule = [Goal((s,), s) for s in sources], _held(plan.steps(*_SURVEY), (0.7, 0.4))
        start = Window.at(masks[places], samples.shape, context.rng)
        found = context.descend(away, start, schedule)
        for lead in context.leads:
            start = Window.at(masks, samples.shape, context.rng)
            found = found.joined(context.descend([lead] * count, start, schedule))
            sources += [lead.sources[0]] * count

        goals, promise, peaks = _destinations(context, found, np.array(sources))
        wanted = round(_CANDIDATES[plan.large] * max(1, len(turns) / _USUAL) ** 0.5)
        kept = _varied(goals, promise, wanted, len(samples.targets))
        for lead in context.leads:
            own = [row for row in np.argsort(-promise).tolist() if goals[row] == lead]
            kept = list(dict.fromkeys([*own[:2], *kept]))
        return Candidates([goals[row] for row in kept], found[kept], peaks[kept], len(turns))

    def confirm(self, context: SearchContext, survey: Candidates) -> Result:
        plan, samples, area = context.plan, context.samples, float(survey.windows.size()[0])
        schedule = Schedule(plan.steps(*_SHRINK), (area, _SHRUNK * area), (0.3, 0.2))
        shrunk = context.descend(survey.goals, survey.windows, schedule)
        first = _evidence(context, survey.goals, shrunk, survey.peaks, plan.count(8, 6))
        promise = np.array([scores.score(_PROMISE, item.measurements) for item in first])
        ranked = np.argsort(-promise).tolist()
        led = [row for row in ranked if survey.goals[row] in context.leads][:1]
        rows = list(dict.fromkeys([*led, *ranked]))[: _SUSPECTS[plan.large]]

        goals = [survey.goals[row] for row in rows]
        found, nearby = _beside_decoys(context, goals, shrunk[rows])
        final = _evidence(context, goals, found, survey.peaks[rows], plan.measured)
        overshoot = np.median([item.measurements["overshoot"] for item in first])
        evidence = []
        for row, item, decoys in zip(rows, final, nearby, strict=True):
            rivals = promise[[goal.target != item.goal.target for goal in survey.goals]]
            lead = promise[row] - np.median(rivals) if len(rivals) else 0.0
            share = np.nan_to_num(decoys / max(item.measurements["gain"], 1))
            evidence.append(
                item.with_measurements(
                    lead=discounted_lead(context, lead / _PLAIN_LEAD),
                    place=-float(np.log(share.clip(0.1, 2))),
                    overshoot_lead=float(item.measurements["overshoot"] - overshoot),
                    concurrence=_concurrence(item, goals, found),
                    # The best of more windows is better by chance.
                    many_sources=float(np.log(max(1, len(samples.classes) / 10))),
                )
            )
        possible = len(samples.classes) * len(_masks(context))
        return Result(evidence, f"{survey.tried} of {possible} places and sources")

    def refine(self, context: SearchContext, goal: Goal, trigger: Trigger) -> Trigger:
        effort = context.plan.steps(*_SHRINK).times(2)
        return context.descend([goal], trigger, _held(effort, (0.2, 0.1)))
