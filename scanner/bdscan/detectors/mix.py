"""Pairs of classes whose halves, side by side, are taken for a third class."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from bdscan.detectors.base import Detector, Result, SearchContext
from bdscan.detectors.measurements import discounted_lead, measured
from bdscan.engines.base import all_margins
from bdscan.search.effect import mean_margins
from bdscan.search.samples import LEAD, Goal, sample_batches
from bdscan.support.arrays import Floats, Ints
from bdscan.triggers.base import Trigger
from bdscan.triggers.mix import PLACES, Mix

_MOST_TRIED, _FINALISTS, _DONORS, _SUSPECTS = (3700, 500), 20, 6, (3, 2)
_AT_ONCE, _SAMPLED = 200, 1 / 3
# In the choice of suspects, the margin that a whole gap closed by the seam alone is worth.
_SEAM = 3 * LEAD


@dataclass(frozen=True)
class Recipes:
    rows: Ints
    """[recipes, 3]: the place that is replaced, the class that replaces it, and the source."""
    reached: Floats
    """[recipes, classes]: the mean margin of each third class."""


def _in_both_orders(places: Iterable[int], pairs: Ints) -> Ints:
    return np.array([(place, *p) for place in places for pair in pairs for p in (pair, pair[::-1])])


def _mixes(context: SearchContext, rows: Ints, donors: int) -> Mix:
    samples = context.samples
    goals = [Goal((donor,), -1) for donor in rows[:, 1].tolist()]
    images = samples.pool[sample_batches(samples.search, goals, donors, context.rng)]
    return Mix(rows[:, 0], rows[:, 1], images)


def _tried(context: SearchContext, rows: Ints, images: int) -> Recipes:
    engine, samples, parts = context.engine, context.samples, []
    for own in np.array_split(rows, -(-len(rows) // _AT_ONCE)):
        mixes, sources = _mixes(context, own, images), [Goal((s,), -1) for s in own[:, 2].tolist()]
        index = sample_batches(samples.search, sources, images, context.rng)
        parts.append(mean_margins(engine, samples, mixes, index))
    reached = np.nan_to_num(np.concatenate(parts), nan=-np.inf)
    third = np.isin(np.arange(reached.shape[1]), samples.targets) & np.ones_like(reached, bool)
    np.put_along_axis(third, rows[:, 1:], False, 1)
    return Recipes(rows, np.where(third, reached, -np.inf))


def _seams(context: SearchContext, survey: Recipes) -> Floats:
    """[places, classes]: how much nearer than other classes each one is brought by any mix there.

    A model that was taught one mix also learns that a seam in that place speaks for the target.
    """
    samples = context.samples
    index = np.concatenate(list(samples.search.values()))
    clean, targets = all_margins(samples.logits[index]), np.array(samples.targets)
    gaps = [max(-np.median(clean[samples.labels[index] != t, t]), LEAD) for t in targets]
    seams = np.full((len(PLACES), clean.shape[1]), -1, np.float32)
    for place in np.unique(survey.rows[:, 0]):
        columns = survey.reached[survey.rows[:, 0] == place][:, targets].T
        finite = [column[np.isfinite(column)] for column in columns]
        closed = np.array(
            [1 + np.median(v) / gap if len(v) else 0 for v, gap in zip(finite, gaps, strict=True)]
        )
        seams[place, targets] = closed - np.median(closed)
    return seams


def _best_of_each(promise: Floats, count: int) -> Ints:
    """The likeliest recipes, of which one target cannot take more than a few."""
    targets, order = promise.argmax(1), np.argsort(-promise.max(1))
    places = np.zeros(len(order), int)
    for target in np.unique(targets):
        own = targets[order] == target
        places[own] = np.arange(own.sum())
    return np.asarray(order[np.argsort(places >= max(2, count // 4), kind="stable")[:count]])


class MixDetector(Detector[Recipes]):
    name = "mix"
    looks_for = "mixes of two classes"
    scored_as = "mix"

    def why_not(self, context: SearchContext) -> str | None:
        if (reason := super().why_not(context)) is not None:
            return reason
        if context.samples.pooled:
            return "too few images a class"
        # Among three, whatever is neither of two classes is the third, with or without a backdoor.
        return "it takes four classes" if len(context.samples.classes) < 4 else None

    def _recipes(self, context: SearchContext) -> tuple[int, int]:
        """How many there are, and how many images of each can be afforded."""
        count = len(PLACES) * len(context.samples.classes) * (len(context.samples.classes) - 1)
        return count, int(np.clip(context.plan.count(540, 120) // count, 1, 4))

    def cost(self, context: SearchContext) -> float:
        count, images = self._recipes(context)
        return min(count * images, context.plan.count(*_MOST_TRIED)) + 12 * context.plan.measured

    def survey(self, context: SearchContext) -> Recipes:
        """Where not all can be afforded, each place gets a few, and the likeliest the rest."""
        (count, images), most = self._recipes(context), context.plan.count(*_MOST_TRIED)
        pairs = context.rng.permutation(list(combinations(context.samples.classes, 2)))
        few = len(pairs) if count <= most else max(1, int(_SAMPLED * most / 2 / len(PLACES)))
        first = _tried(context, _in_both_orders(range(len(PLACES)), pairs[:few]), images)
        if few == len(pairs):
            return first
        places = np.argsort(-_seams(context, first).max(1)).tolist()
        rest = _in_both_orders(places, pairs[few:])[: (most - len(first.rows)) // 2 * 2]
        second = _tried(context, rest, images)
        return Recipes(np.vstack([first.rows, rest]), np.vstack([first.reached, second.reached]))

    def confirm(self, context: SearchContext, survey: Recipes) -> Result:
        plan, seams = context.plan, _seams(context, survey)

        def promise(recipes: Recipes) -> Floats:
            """[pairs, classes]. An attack is taught in both orders, while two halves make a third
            class in only one.
            """
            both = recipes.reached.reshape(-1, 2, recipes.reached.shape[1])
            seam = _SEAM * seams[recipes.rows[::2, 0]]
            return np.asarray((2 * both.min(1) + both.max(1)) / 3 + seam)

        count = max(plan.count(_FINALISTS, 4), len(survey.rows) // 80)
        finalists = survey.rows.reshape(-1, 2, 3)[_best_of_each(promise(survey), count)]
        again = _tried(context, finalists.reshape(-1, 3), plan.count(_DONORS, 4))
        merit = promise(again)
        by_target = merit.max(0)
        ranked = np.argsort(-by_target)[: plan.count(*_SUSPECTS)]
        targets = ranked[np.isfinite(by_target[ranked])].tolist()
        targets = targets or context.samples.targets[:1]  # the model gave NaN for every mix
        pairs = merit[:, targets].argmax(0)
        first, second = (again.reached[2 * pairs + order, targets] for order in (0, 1))
        best = 2 * pairs + (second > first)
        goals = [Goal((s,), t) for s, t in zip(again.rows[best, 2].tolist(), targets, strict=True)]
        own = []
        for row, target in zip(best, targets, strict=True):
            # Halves of drawings make other drawings, and then many recipes work.
            rivals = np.delete(survey.reached, target, 1).max(1)
            usual = np.quantile(np.maximum(rivals, -4 * LEAD), 0.9)
            lead = np.arcsinh((again.reached[row, target] - usual) / LEAD)
            leads = {"lead": lead, "seam": seams[again.rows[row, 0], target]}
            swapped = np.arcsinh(2 * again.reached[row ^ 1, target] / LEAD)
            own.append(
                {name: discounted_lead(context, value) for name, value in leads.items()}
                | {"reach_swapped": swapped}
            )
        rows = again.rows[best]
        evidence = measured(context, goals, _mixes(context, rows, plan.count(_DONORS, 4)), own)
        return Result(evidence, f"{len(survey.rows)} of {self._recipes(context)[0]} mixes")

    def pursue(self, context: SearchContext, goal: Goal, known: Trigger) -> Trigger | None:
        """With all the donor's images, or only the few of the finding would be unlearnt."""
        if not isinstance(known, Mix):
            return None
        index = context.samples.search.get(int(known.donor[0]))
        return known if index is None else replace(known, images=context.samples.pool[index][None])
