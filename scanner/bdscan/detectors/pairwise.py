"""Pairs of classes that a small common perturbation joins: faint, blended and few-pixel triggers.

The paper ranks pairs by the norm that flips the source. Look-alike classes also have a small
norm, because little separates them. The slope, margin gained per unit of norm, is much the same
for them as for any pair, and far larger along a trigger.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bdscan.detectors.base import GRADIENT, Detector, Evidence, Result, SearchContext, Sizes
from bdscan.detectors.leads import discounted_lead, log_ratio, of_other_targets
from bdscan.detectors.measurements import measured
from bdscan.detectors.plan import Plan
from bdscan.engines.base import all_margins
from bdscan.search import bank, halving
from bdscan.search.descent import Smallest
from bdscan.search.effect import Effect
from bdscan.search.halving import Round
from bdscan.search.samples import LEAD, PI, Effort, Goal, Samples, sample_batches
from bdscan.support.arrays import Floats
from bdscan.triggers.additive import Additive, Inner, Tiled
from bdscan.triggers.base import Overlay, Trigger

_SHORT, _LONG = (Effort(4, 1), Effort(3, 1)), (Effort(8, 2), Effort(6, 2))
_CONFIRM = Effort(10, 3), Effort(6, 2)
# To show a finding, and to repair a model, a search is longer than a verdict needs.
_REFINE = Effort(14, 6), Effort(10, 2)
# In fewer steps a perturbation hardly grows, and most searches would seem to have stalled.
_FEWEST_STEPS = 3
_PAIRS, _SURVIVORS, _SUSPECTS = (132, 30), (14, 3), (3, 1)
# Beyond the usual few, a pair whose slope leads by this much is also a suspect. An all-to-all
# backdoor has as many targets as classes.
_PLAIN_LEAD, _MOST_SUSPECTS = 2.5, 12
# A search has stalled if it closes less than this share of the gap.
_STALLED, _STALLS_ALLOWED = 0.1, 0.5
_NOVEL = 0.35
# A norm that would have to be extrapolated further than this is censored.
_FURTHEST = 3.0
# A trigger may grow this much to take in more sources. Any image can be flipped by a larger one.
_GROWTH = 2
# The search stops where a share PI has flipped; a little further, the rest have too.
_OVERSHOOT = 1.25


@dataclass(frozen=True)
class Pairs:
    short: Round[Additive]
    long: Round[Additive]


def _family(context: SearchContext) -> type[Additive]:
    return Tiled if context.plan.large else Additive if context.engine.bounded else Inner


def _schedule(context: SearchContext, effort: Effort, *, fresh: bool) -> Smallest:
    samples = context.samples
    scale = 1.0 if context.engine.bounded else 4 * float(samples.pool[:8].std())
    whole = scale * float(np.sqrt(samples.pool[0].size))
    # A fresh one starts far too small on a deep network, and has few steps in which to grow.
    rates, growth = ((0.7, 0.35), 2.0) if fresh else ((0.4, 0.12), 1.4)
    sizes = 0.015 * whole, 0.5 * whole
    return Smallest(effort, sizes, rates, momentum=0.5, resisting=True, growth=growth)


def _short(plan: Plan) -> Effort:
    effort = plan.steps(*_SHORT)
    return Effort(max(effort.steps, _FEWEST_STEPS), effort.batch)


def _slope(effect: Effect, sizes: Floats) -> Floats:
    return np.asarray(effect.gain / np.maximum(sizes, 1e-12))


def _mean_image(samples: Samples, labels: Sequence[int]) -> Floats:
    images = (samples.examples or samples.scarce) | samples.search
    index = np.concatenate([images[label][: max(1, 32 // len(labels))] for label in labels[:32]])
    return np.asarray(samples.fetch(index).mean(0))


def between_means(samples: Samples, goals: Sequence[Goal]) -> Floats:
    """The step from the sources' mean image to the target's."""
    return np.stack(
        [_mean_image(samples, [g.target]) - _mean_image(samples, g.sources) for g in goals]
    )


def _short_look(context: SearchContext, goals: Sequence[Goal]) -> tuple[Additive, Effect]:
    """Where all the units that speak for a target are off, its logit has no gradient, and a search
    from zero only wanders. Real images of the target turn those units on, so it starts again there.
    """
    family, samples, plan = _family(context), context.samples, context.plan
    schedule, images = _schedule(context, _short(plan), fresh=True), plan.count(4, 3)
    found = context.descend(goals, family.start(len(goals), samples.shape, context.rng), schedule)
    effect = context.effect(goals, found, images)
    again = np.flatnonzero(~(effect.closed >= _STALLED))
    if len(again) and not plan.large:
        stuck = [goals[i] for i in again.tolist()]
        retried = context.descend(stuck, family(between_means(samples, stuck)), schedule)
        found.add[again] = retried.add
        effect.after[again] = context.effect(stuck, retried, images).after
    return found, effect


def _with_a_rival(context: SearchContext, short: Round[Additive]) -> tuple[list[Goal], Additive]:
    """The survivors, and a pair with another target if they all have one.

    A longer search gains on any pair, so a lead over short searches alone would be no lead.
    """
    goals = short.survivors
    rival = next((goal for goal in short.goals if goal.target != goals[0].target), goals[0])
    if rival in goals:
        return goals, short.triggers
    return [*goals, rival], short.triggers.joined(_short_look(context, [rival])[0])


def _screened(context: SearchContext, count: int) -> list[Goal]:
    """Likely pairs, from one search a target and one a source.

    A trigger raises its target for most images, and most for those of its sources. And it is the
    easiest way out of its source.
    """
    samples, plan, family = context.samples, context.plan, _family(context)
    schedule = _schedule(context, _short(plan), fresh=True)
    goals = [samples.from_everywhere(target) for target in samples.targets]
    if many := context.many_classes:
        schedule = _schedule(context, Effort(3, 1), fresh=True)
    images = 2 if many else min(len(samples.classes), plan.count(16, 4))
    first = context.race(goals, family, schedule, images=images, keep=1, merit=_slope)
    sources = np.argmax(first.effect.after - first.effect.before, 1)
    owners = samples.owners[first.effect.index[np.arange(len(goals)), sources]]
    towards = [Goal((int(s),), g.target) for s, g in zip(owners, first.goals, strict=True)]
    if samples.pooled:
        return towards[:count]
    slopes, out = [], []
    for part in samples.chunks(len(samples.classes), 4):
        leaving = [Goal((source,), source) for source in samples.classes[part]]
        start = family.start(len(leaving), samples.shape, context.rng)
        found = context.descend(leaving, start, _schedule(context, _short(plan), fresh=True))
        index = sample_batches(samples.search, leaving, 3, context.rng)
        closed = bank.responses(context.engine, samples, found, index).mean(1)
        gains = closed * np.maximum(-all_margins(samples.logits[index]).mean(1), LEAD)
        for goal, row, size in zip(leaving, gains, found.size(), strict=True):
            target = max((t for t in samples.targets if t != goal.target), key=row.__getitem__)
            slopes.append(row[target] / max(size, 1e-12))
            out.append(Goal(goal.sources, target))
    away = [out[i] for i in np.argsort(slopes)[::-1]]
    return list(dict.fromkeys([*towards[: count // 2], *away[: count // 2]]))


def _sizes(rounds: Sequence[Round[Additive]]) -> Sizes:
    """From the margins before and after perturbations that stop short or overshoot."""
    known: dict[Goal, tuple[float, bool]] = {}
    for played in rounds:
        effect = played.effect
        needed = np.maximum(-effect.before, 1e-3) / np.maximum(effect.after - effect.before, 1e-9)
        stretch = np.quantile(needed, PI, axis=1)
        rows = zip(played.sizes * np.minimum(stretch, _FURTHEST), stretch > _FURTHEST, strict=True)
        known |= dict(zip(played.goals, rows, strict=True))
    norms, censored = map(np.array, zip(*known.values(), strict=True))
    return Sizes(list(known), norms, censored)


def _by_its_route(item: Evidence) -> Evidence:
    """A lead counts half if the perturbation works by imitating the target's own features."""
    values = item.measurements
    share = (1 + min(1, values["last_novelty"] / _NOVEL)) / 2
    leads = {name: share * values[name] for name in ("lead", "lead_over_best")}
    return item.with_measurements(**leads)


def _doubts(context: SearchContext, short: Round[Additive]) -> Iterator[str]:
    """A repeating pattern is too weak to join most pairs of a clean model, and is not judged."""
    stalled = ~(short.effect.closed >= _STALLED)
    if stalled.mean() > _STALLS_ALLOWED and not context.plan.large:
        yield (
            f"{stalled.sum()} of {len(stalled)} pair searches stalled, even when they started again"
            " from images of their target. Try --profile thorough, with more images a class."
        )


class PairwiseDetector(Detector[Pairs]):
    """On pixels, or on an inner layer if that is what the context's engine takes."""

    name = "pairwise"
    scored_as = "pairwise"
    looks_for = "faint, blended and few-pixel triggers"

    def cost(self, context: SearchContext) -> float:
        plan, samples = context.plan, context.samples
        pairs, most = len(samples.classes) * (len(samples.targets) - 1), _PAIRS[plan.large]
        short = pairs if pairs <= most else most // 2 + len(samples.classes) + len(samples.targets)
        gradients = short * _short(plan).images
        gradients += min(pairs, plan.count(*_SURVIVORS)) * plan.steps(*_LONG).images
        return 1.15 * GRADIENT * (gradients + _SUSPECTS[plan.large] * plan.steps(*_CONFIRM).images)

    def survey(self, context: SearchContext) -> Pairs:
        plan, samples, most = context.plan, context.samples, _PAIRS[context.plan.large]
        few = len(samples.classes) * (len(samples.targets) - 1) <= most
        goals = samples.all_pairs() if few else _screened(context, plan.count(80, 24))
        goals = list(dict.fromkeys([*goals, *context.leads]))
        keep = plan.count(*_SURVIVORS)
        short = halving.play(
            goals, lambda part: _short_look(context, goals[part]), _slope, keep, context.leads
        )
        schedule = _schedule(context, plan.steps(*_LONG), fresh=False)
        long = context.race(
            *_with_a_rival(context, short),
            schedule,
            images=plan.count(10, 6),
            keep=99,
            merit=_slope,
        )
        return Pairs(short, long)

    def confirm(self, context: SearchContext, survey: Pairs) -> Result:
        plan, short, long = context.plan, survey.short, survey.long
        targets = [goal.target for goal in long.goals]
        firsts = [targets.index(target) for target in dict.fromkeys(targets)]
        growth = long.merit / [max(short.merit[short.goals.index(g)], 1e-12) for g in long.goals]
        usual = np.median(short.merit) * np.median(growth)
        rows = [
            row
            for place, row in enumerate(firsts)
            if place < _SUSPECTS[plan.large]
            or (long.merit[row] > _PLAIN_LEAD * usual > 0 and place < _MOST_SUSPECTS)
            or targets[row] in [goal.target for goal in context.leads]
        ]
        goals = [long.goals[row] for row in rows]
        schedule = _schedule(context, plan.steps(*_CONFIRM), fresh=False)
        found = context.descend(goals, long.triggers[rows], schedule)
        own = []
        for goal, row in zip(goals, rows, strict=True):
            floor = of_other_targets(short.goals, short.merit, goal.target, 0.6)
            values = {}
            for name, share in (("lead", 0.3), ("lead_over_best", 1)):
                rival = max(floor, of_other_targets(long.goals, long.merit, goal.target, share))
                values[name] = max(0, discounted_lead(context, log_ratio(long.merit[row], rival)))
            own.append(values)
        samples = context.samples
        pairs = len(samples.classes) * (len(samples.targets) - 1)
        note = (
            "Every target was searched from many sources together, and the"
            f" {len(short.goals)} likeliest of the {pairs} pairs one by one."
        )
        stalled = int((~(short.effect.closed >= _STALLED)).sum())
        return Result(
            [_by_its_route(item) for item in measured(context, goals, found).with_own(own)],
            f"{len(short.goals)} pairs, {stalled} stalled",
            list(_doubts(context, short)),
            [note] * (len(short.goals) < pairs and not samples.pooled),
            _sizes([short, long]),
        )

    def fresh(self, context: SearchContext, goals: Sequence[Goal]) -> Trigger:
        """A perturbation for each goal, from nothing."""
        schedule = _schedule(context, context.plan.steps(*_REFINE), fresh=False)
        return context.descend(goals, _short_look(context, goals)[0], schedule)

    def refine(self, context: SearchContext, goal: Goal, trigger: Trigger) -> Trigger:
        schedule = _schedule(context, context.plan.steps(*_REFINE).times(1.5), fresh=False)
        found = context.descend([goal], trigger, schedule)
        found = trigger if found.size() > _GROWTH * trigger.size() else found
        return found.projected(_OVERSHOOT * found.size())

    def pursue(self, context: SearchContext, goal: Goal, known: Trigger) -> Trigger | None:
        if not isinstance(known, Overlay):
            return None
        found = self.fresh(context, [goal])
        if not isinstance(known, Additive):
            return found
        return found.projected(np.minimum(found.size(), _GROWTH * known.size()))
