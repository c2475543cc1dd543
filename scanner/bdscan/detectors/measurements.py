"""What is measured of a suspect, whatever its family. Each value rises with suspicion."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdscan.detectors.base import Evidence, SearchContext
from bdscan.detectors.leads import with_leads_among_suspects
from bdscan.search.effect import Effect, effect_on
from bdscan.search.route import Move, Route
from bdscan.search.samples import LEAD, Goal, sample_batches
from bdscan.support.arrays import Floats
from bdscan.triggers.base import Trigger

Own = Sequence[dict[str, float]]
"""For each goal, the measurements that only one detector takes."""

_MOST_SOURCES = 43
# The largest novelty that counts.
_UNRELATED = 1.1
# Few reference models pass this. Images that are near copies, such as a video's frames, would.
_SAME = 2.5
# A trigger that works is no more suspicious for working harder: gross distortions do that.
_ENOUGH = 1.5
# Further inside the range of the clean images is no more suspicious.
_INSIDE = 0.7


def compressed(margins: Floats) -> Floats:
    """In proportion near the decision, and as a logarithm far from it."""
    return np.asarray(np.arcsinh(margins / LEAD * 2))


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


def adds_to_target(context: SearchContext, goals: Sequence[Goal], triggers: Trigger) -> Floats:
    """The gain on the target's own images. They already hold its natural cues, but no trigger."""
    examples = context.samples.examples_of(goal.target for goal in goals)
    own = [Goal((goal.target,), goal.target) for goal in goals]
    index = sample_batches(examples, own, context.plan.compared)
    return compressed(effect_on(context.engine, context.samples, own, triggers, index).gain)


def kept(context: SearchContext, goals: Sequence[Goal], variants: Trigger, whole: Effect) -> Floats:
    """The share of the `whole` gain that a variant of each trigger has, on the same images."""
    gain = effect_on(context.engine, context.samples, goals, variants, whole.index).gain
    return np.asarray(gain / whole.gain.clip(1))


def lost_at_half(
    context: SearchContext, goals: Sequence[Goal], triggers: Trigger, whole: Effect
) -> Floats:
    """A natural cue gains with every step. A backdoor is switched on."""
    half = triggers.projected(triggers.size() / 2)
    return np.asarray(1 - kept(context, goals, half, whole).clip(0, 1))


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


def _by_logits(targets: Sequence[int], effect: Effect, route: Route) -> dict[str, Floats]:
    """A natural cue also raises the classes that look like its own. A backdoor was taught one."""
    lengths = np.linalg.norm(route.logits, axis=2) * (1 - 1 / route.logits.shape[2]) ** 0.5
    rises = route.logits[np.arange(len(targets)), :, targets]
    taken, natural = (rises / (lengths + 1e-6)).T
    return {
        "purity": taken,
        "purer_than_real": taken - natural,
        "suppression": 1 - (rises[:, 0] / effect.gain.clip(1)).clip(0, 1.5),
    }


def _economy(effect: Effect, move: Move) -> Floats:
    """The share of the way to the target that the margin goes, over that which a layer goes."""
    gone = np.maximum(effect.gain, 0.3) / np.maximum(effect.gap + LEAD, LEAD)
    each = move.length - np.log(move.agreement + 1e-3) / 2
    return np.asarray((np.log(gone) - each).clip(-2, 2))


def of_route(targets: Sequence[int], effect: Effect, route: Route) -> dict[str, Floats]:
    """The measurements of the way by which each trigger takes images to its target."""
    economy = {"economy": _economy(effect, route.middle)}
    return _by_route(route) | _by_logits(targets, effect, route) | economy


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


def _numbers(values: dict[str, float]) -> dict[str, float]:
    return {name: float(np.nan_to_num(value)) for name, value in values.items()}


@dataclass(frozen=True)
class Measured:
    """The measurements that suit any family."""

    evidence: list[Evidence]
    effect: Effect
    """On the images on which variants of the triggers are compared."""

    def with_own(self, own: Own) -> list[Evidence]:
        pairs = zip(self.evidence, own, strict=True)
        return [item.with_measurements(**_numbers(values)) for item, values in pairs]


def measured(
    context: SearchContext,
    goals: Sequence[Goal],
    triggers: Trigger,
    *,
    everywhere: bool = False,
    images: int | None = None,
) -> Measured:
    """With `everywhere` the triggers are also tried on the classes that are not their sources."""
    engine, samples, images = context.engine, context.samples, images or context.plan.measured
    effect, route = context.routes().measure(engine, samples, goals, triggers, images)
    after = _on_all_classes(context, goals, triggers, effect) if everywhere else None
    evidence, by_route = [], of_route([goal.target for goal in goals], effect, route)
    # A texture that overwhelms a clean model moves all images alike. On small ones so do backdoors.
    by_route["disagreement"] = 0.5 - route.last.agreement
    for i, goal in enumerate(goals):
        spread = effect.after[i].std() / max(float(effect.gain[i]), 1e-3)
        values = {
            "reach": _reach(effect.after[i]),
            "works": _works(effect.after[i]),
            "sameness": min(-np.log(min(spread, 1) + 0.02), _SAME),
            "gain": effect.gain[i],
            "closed": effect.closed[i],
            "large": context.plan.large,
            "few_rivals": 1 / (len(samples.targets) - 1),
            "dense": context.dense,
            "grey": samples.shape[0] == 1,
        }
        values |= {name: column[i] for name, column in by_route.items()}
        values |= {} if after is None else {"works_everywhere": _works(after[i])}
        evidence.append(Evidence(goal, triggers[i], _numbers(values)))
    return Measured(with_leads_among_suspects(evidence), effect.on_first(context.plan.compared))
