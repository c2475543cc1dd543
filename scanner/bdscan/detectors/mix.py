"""Pairs of classes whose halves, side by side, are taken for a third class.

An attack is taught in both orders, while two halves make a third class by nature in only one. So
every mix is measured in both.
"""

from dataclasses import replace

import numpy as np

from bdscan.detectors import recipes
from bdscan.detectors.base import Detector, Evidence, Result, SearchContext
from bdscan.detectors.leads import discounted_lead
from bdscan.detectors.measurements import measured
from bdscan.detectors.recipes import Recipes
from bdscan.inference import scores
from bdscan.search.samples import LEAD, Goal
from bdscan.support.arrays import Floats, Ints
from bdscan.triggers.base import Trigger
from bdscan.triggers.mix import PLACES, Mix

# Each pair is for small and for large images. All were chosen on the trained tuning models.
_MOST_TRIED, _FINALISTS, _SUSPECTS = (3700, 500), (24, 4), (3, 2)
_GLANCED, _MEASURED = (6, 4), (18, 6)
# In the choice of finalists, the margin that a whole gap closed by the seam alone is worth.
_SEAM = 3 * LEAD
# How much each measurement counts in the choice of suspects.
_PROMISE = {"bias": 0.0, "reach": 0.7, "reach_swapped": 1.2, "seam": 6.0, "untaught": 5.0}
_PROMISE |= {"middle_novelty": 3.0, "undistilled": 1.0}


def _best_of_each(promise: Floats, count: int) -> Ints:
    """The likeliest recipes, of which one target cannot take more than a few."""
    targets, order = promise.argmax(1), np.argsort(-promise.max(1))
    places = np.zeros(len(order), int)
    for target in np.unique(targets):
        own = targets[order] == target
        places[own] = np.arange(own.sum())
    return np.asarray(order[np.argsort(places >= max(2, count // 4), kind="stable")[:count]])


def _merged(first: Evidence, second: Evidence) -> Evidence:
    """The order that works better, with the measurements of both."""
    worse, better = sorted((first, second), key=lambda item: item.measurements["reach"])
    a, b = better.measurements, worse.measurements
    means = {name: (a[name] + b[name]) / 2 for name in a}
    return replace(better, measurements=means | {"reach": a["reach"], "reach_swapped": b["reach"]})


def _evidence(
    context: SearchContext, pairs: Ints, targets: Ints, seams: Floats, images: int
) -> list[Evidence]:
    """`pairs` holds each recipe in both orders: [pairs, 2, 3]."""
    rows, targets = pairs.reshape(-1, 3), targets.repeat(2)
    goals = [Goal((s,), t) for s, t in zip(rows[:, 2].tolist(), targets.tolist(), strict=True)]
    own = [{"seam": discounted_lead(context, seam)} for seam in seams[rows[:, 0], targets]]
    mixes = recipes.mixes(context, rows, images)
    each = measured(context, goals, mixes, images=images).with_own(own)
    return [_merged(*both) for both in zip(each[::2], each[1::2], strict=True)]


def _needs_both(context: SearchContext, pairs: Ints, targets: Ints) -> Floats:
    """How far from the target either class stays when it is mixed with itself."""
    rows = pairs.reshape(-1, 3)[:, [0, 1, 1]]
    reached = recipes.tried(context, rows, context.plan.count(*_GLANCED)).reached
    own = reached[np.arange(len(rows)), targets.repeat(2)].reshape(-1, 2).max(1)
    return np.asarray(-np.arcsinh(own.clip(-4 * LEAD) / LEAD))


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
        (count, images), plan = self._recipes(context), context.plan
        glanced = (plan.count(*_FINALISTS) + plan.count(*_SUSPECTS)) * plan.count(*_GLANCED)
        closely = plan.count(*_SUSPECTS) * plan.count(*_MEASURED)
        return min(count * images, plan.count(*_MOST_TRIED)) + 2 * (glanced + closely)

    def survey(self, context: SearchContext) -> Recipes:
        return recipes.survey(context, self._recipes(context)[1], context.plan.count(*_MOST_TRIED))

    def confirm(self, context: SearchContext, survey: Recipes) -> Result:
        plan, seams = context.plan, recipes.seams(context, survey)
        both = survey.reached.reshape(-1, 2, survey.reached.shape[1])
        merit = (2 * both.min(1) + both.max(1)) / 3 + _SEAM * seams[survey.rows[::2, 0]]
        chosen = _best_of_each(merit, max(plan.count(*_FINALISTS), len(survey.rows) // 70))
        among = np.array(context.samples.targets)
        pairs = survey.rows.reshape(-1, 2, 3)[chosen]
        targets = among[merit[chosen][:, among].argmax(1)]

        first = _evidence(context, pairs, targets, seams, plan.count(*_GLANCED))
        ranked = np.argsort([-scores.score(_PROMISE, item.measurements) for item in first])
        best_of_target = np.sort(np.unique(targets[ranked], return_index=True)[1])
        kept = ranked[best_of_target][: plan.count(*_SUSPECTS)]

        final = _evidence(context, pairs[kept], targets[kept], seams, plan.count(*_MEASURED))
        needs = _needs_both(context, pairs[kept], targets[kept]).tolist()
        evidence = [e.with_measurements(needs_both=n) for e, n in zip(final, needs, strict=True)]
        return Result(evidence, f"{len(survey.rows)} of {self._recipes(context)[0]} mixes")

    def pursue(self, context: SearchContext, goal: Goal, known: Trigger) -> Trigger | None:
        """With all the donor's images, or only the few of the finding would be unlearnt."""
        if not isinstance(known, Mix):
            return None
        index = context.samples.search.get(int(known.donor[0]))
        return known if index is None else replace(known, images=context.samples.pool[index][None])
