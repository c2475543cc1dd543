"""The paper's detector: the pair with the smallest norm, tested against a null of the others."""

from dataclasses import dataclass

import numpy as np

from bdscan.detectors.base import SearchContext, Trigger
from bdscan.errors import ScanError
from bdscan.inference import confusion
from bdscan.inference.gamma import Fitted, fit_null
from bdscan.search import common, descent
from bdscan.search.samples import Goal, lengths
from bdscan.settings import Settings
from bdscan.support.arrays import Bools, Floats

# A norm that would have to be extrapolated further than this is censored.
_FURTHEST = 2.0
_MOST_VALUES = 500_000_000


@dataclass(frozen=True)
class Sizes:
    """For each pair, the norm that flips its source. A censored one is a lower bound."""

    goals: list[Goal]
    norms: Floats
    censored: Bools


@dataclass(frozen=True)
class PaperResult:
    goal: Goal
    p_value: float
    trigger: Trigger
    null: Fitted


def extrapolated(goals: list[Goal], v: Floats, before: Floats, after: Floats) -> Sizes:
    """From the margins before and after perturbations that stop short or overshoot."""
    needed = np.maximum(-before, 1e-3) / np.maximum(after - before, 1e-9)
    stretch = np.quantile(needed, common.PI, axis=1)
    return Sizes(goals, lengths(v).ravel() * np.minimum(stretch, _FURTHEST), stretch > _FURTHEST)


def test(
    sizes: Sizes, v: Floats, fair: int, classes: int, settings: Settings
) -> PaperResult | None:
    """The first `fair` pairs make the null."""
    norms, censored = sizes.norms, sizes.censored
    null = fit_null(
        norms[:fair], censored[:fair], classes, settings.null, naive=settings.naive_null
    )
    if null is None:
        return None
    best = int(np.argmin(np.where(censored, np.inf, norms)))
    p_value = null.largest_p_value(1 / max(float(norms[best]), 1e-12), classes * (classes - 1))
    return PaperResult(sizes.goals[best], p_value, Trigger.additive(v[best]), null)


def search(bench: SearchContext, settings: Settings) -> descent.Descent:
    samples = bench.samples
    if len(samples.classes) * len(samples.targets) * samples.pool[0].size > _MOST_VALUES:
        raise ScanError(
            "The paper's search of every pair would fill the memory. Narrow it with --classes, or"
            " use --profile standard."
        )
    return descent.search(bench.engine, samples, bench.all_pairs(), settings)


def measured(goals: list[Goal], found: descent.Descent, settings: Settings) -> Sizes:
    """On the search's own images, as in the paper."""
    norms = []
    for path in found.path:
        path = path[~np.isnan(path[:, 2])]
        along = path[:, 0 if settings.norm == "l1" else 1]
        norms.append(along[-1] + (settings.confusion and confusion.head_start(along, path[:, 2])))
    return Sizes(goals, np.array(norms), ~found.reached)
