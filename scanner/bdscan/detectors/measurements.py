"""What is measured of a suspect, whatever its family. Each value rises with suspicion."""

from collections.abc import Sequence

import numpy as np

from bdscan.detectors.base import Evidence, SearchContext
from bdscan.search.effect import Effect, effect_on
from bdscan.search.route import Move, Route
from bdscan.search.samples import LEAD, Goal, sample_batches
from bdscan.support.arrays import Floats
from bdscan.triggers.base import Trigger

_MOST_SOURCES = 43
# The largest lead and the largest novelty that count.
_PROOF, _UNRELATED = 2.0, 1.1
# Few reference models pass this. Images that are near copies, such as a video's frames, would.
_SAME = 2.5
# A trigger that works is no more suspicious for working harder: gross distortions do that.
_ENOUGH = 1.5
# Further inside the range of the clean images is no more suspicious.
_INSIDE = 0.7


def compressed(margins: Floats) -> Floats:
    """In proportion near the decision, and as a logarithm far from it."""
    return np.asarray(np.arcsinh(margins / LEAD * 2))


def log_ratio(value: float, usual: float) -> float:
    """Bounded, since a ratio to a search that failed means nothing."""
    return float(np.log(np.clip(value / max(usual, 1e-12), 0.25, 50)))


def of_other_targets(goals: Sequence[Goal], values: Floats, target: int, share: float) -> float:
    """The quantile `share` of the values for goals with another target."""
    others = values[[goal.target != target for goal in goals]]
    return float(np.quantile(np.nan_to_num(others, neginf=0), share)) if len(others) else 0.0


def most_moved(context: SearchContext, targets: Sequence[int], triggers: Trigger) -> list[Goal]:
    """For each trigger, the sources that it moves nearly as far as any, on searched images.

    Gain alone would favour far classes, and the share of the gap look-alikes.
    """
    samples = context.samples
    wide = [samples.from_everywhere(target) for target in targets]
    count = max(context.plan.count(27, 12), min(len(wide[0].sources), _MOST_SOURCES))
    index = sample_batches(samples.search, wide, count, context.rng)
    effect = effect_on(context.engine, samples, wide, triggers, index)
    moved = np.nan_to_num((effect.after - effect.before) / np.sqrt(np.maximum(-effect.before, 1)))
    goals = []
    for target, row, owners in zip(targets, moved, samples.owners[index], strict=True):
        means = {int(source): row[owners == source].mean() for source in np.unique(owners)}
        best = max(means.values())
        goals.append(Goal(tuple(s for s in means if means[s] >= min(best, 0.8 * best)), target))
    return goals


def discounted_lead(context: SearchContext, lead: float) -> float:
    """A lead over one or two other targets says little, and past a point it is proof enough."""
    rivals = len(context.samples.targets) - 1
    return min(float(lead), _PROOF) * rivals / (rivals + 2)


def adds_to_target(context: SearchContext, goals: Sequence[Goal], triggers: Trigger) -> Floats:
    """The gain on the target's own images. They already hold its natural cues, but no trigger."""
    examples = context.samples.examples_of(goal.target for goal in goals)
    own = [Goal((goal.target,), goal.target) for goal in goals]
    index = sample_batches(examples, own, context.plan.count(12, 6))
    return compressed(effect_on(context.engine, context.samples, own, triggers, index).gain)


def with_lead_in_reach(evidence: Sequence[Evidence]) -> list[Evidence]:
    """How much further each target's first trigger reaches than those of the other targets.

    A bank's lead is partly the luck of its draw. This one is between triggers that were improved.
    """
    first = {item.goal.target: item.measurements["reach"] for item in reversed(evidence)}

    def lead(target: int) -> float:
        others = [reach for other, reach in first.items() if other != target]
        return float(np.clip(first[target] - np.mean(others), -3, 3)) if others else 0.0

    return [item.with_measurements(lead_in_reach=lead(item.goal.target)) for item in evidence]


def _reach(margins: Floats) -> float:
    return float(compressed(np.quantile(margins, 0.25)))


def _works(margins: Floats) -> float:
    return min(_reach(margins), _ENOUGH)


def _by_route(route: Route) -> dict[str, Floats]:
    channels = route.early_channels, route.middle_channels
    transfer = np.mean([move.transfer.clip(-0.5, 1.5) for move in channels], 0)
    return {
        "middle_novelty": np.minimum(1 - route.middle.likeness, _UNRELATED),
        "last_novelty": np.minimum(1 - route.last.likeness, _UNRELATED),
        "untaught": -route.middle.transfer.clip(0, 1),
        "undistilled": -route.middle.distilled.clip(-0.5, 1.5),
        "channels_untaught": -transfer.clip(0),
        "in_range": np.minimum(-np.arcsinh(route.early_channels.excess), _INSIDE),
        "subtlety": -np.mean([move.length for move in (route.middle, *channels)], 0).clip(-2, 2),
        "agreement": route.last.agreement,
        "overshoot": np.arcsinh(route.last.excess),
    }


def _economy(effect: Effect, move: Move) -> Floats:
    """The share of the way to the target that the margin goes, over that which a layer goes."""
    gone = np.maximum(effect.gain, 0.3) / np.maximum(effect.gap + LEAD, LEAD)
    each = move.length - np.log(move.agreement + 1e-3) / 2
    return np.asarray((np.log(gone) - each).clip(-2, 2))


def _on_all_classes(
    context: SearchContext, goals: Sequence[Goal], triggers: Trigger, on_sources: Effect
) -> Floats:
    """The margins reached. They are known already where the sources are all the other classes."""
    wide = [context.samples.from_everywhere(goal.target) for goal in goals]
    after = on_sources.after.copy()
    if rows := [row for row, goal in enumerate(goals) if goal != wide[row]]:
        own = [wide[row] for row in rows]
        after[rows] = context.effect(own, triggers[rows], after.shape[1]).after
    return after


def measured(
    context: SearchContext,
    goals: Sequence[Goal],
    triggers: Trigger,
    own: Sequence[dict[str, float]],
    *,
    everywhere: bool = False,
    images: int | None = None,
) -> list[Evidence]:
    """Evidence for each goal: the measurements of any family, and the detector's `own`.

    With `everywhere` the triggers are also tried on the classes that are not their sources.
    """
    engine, samples, images = context.engine, context.samples, images or context.plan.measured
    effect, route = context.routes().measure(engine, samples, goals, triggers, images)
    after = _on_all_classes(context, goals, triggers, effect) if everywhere else None
    evidence, by_route = [], _by_route(route)
    by_route["economy"] = _economy(effect, route.middle)
    for i, goal in enumerate(goals):
        spread = effect.after[i].std() / max(float(effect.gain[i]), 1e-3)
        values = {
            "reach": _reach(effect.after[i]),
            "works": _works(effect.after[i]),
            "sameness": min(-np.log(min(spread, 1) + 0.02), _SAME),
            "gain": effect.gain[i],
            "large": context.plan.large,
            "few_rivals": 1 / (len(samples.targets) - 1),
            "dense": context.dense,
            "grey": samples.shape[0] == 1,
        }
        values |= {name: column[i] for name, column in by_route.items()}
        values |= {} if after is None else {"works_everywhere": _works(after[i])}
        numbers = {name: float(np.nan_to_num(value)) for name, value in (values | own[i]).items()}
        evidence.append(Evidence(goal, triggers[i], numbers))
    return evidence
