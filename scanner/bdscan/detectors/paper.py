"""The paper's detector: the pair with the smallest norm, tested against a null of the others."""

from dataclasses import dataclass, replace

import numpy as np

from bdscan.detectors.base import GRADIENT, Detector, Evidence, Result, SearchContext, Sizes
from bdscan.detectors.pairwise import PairwiseDetector
from bdscan.detectors.sources import sources_of, try_on
from bdscan.errors import ScanError
from bdscan.inference import confusion
from bdscan.inference.gamma import fit_null
from bdscan.search import algorithm1
from bdscan.settings import Settings
from bdscan.support.arrays import Floats
from bdscan.triggers.additive import Additive, Inner

_MOST_VALUES = 500_000_000
_UNFITTED = "The paper's test cannot be fitted. Use --profile standard."


@dataclass(frozen=True)
class Searched:
    context: SearchContext
    """Of the part of the model that was searched."""
    layer: str | None
    descent: algorithm1.Descent


def _norms(found: algorithm1.Descent, settings: Settings) -> Floats:
    """On the search's own images, as in the paper."""
    norms = []
    for path in found.path:
        path = path[~np.isnan(path[:, 2])]
        along = path[:, 0 if settings.norm == "l1" else 1]
        norms.append(along[-1] + (settings.confusion and confusion.head_start(along, path[:, 2])))
    return np.array(norms)


def _tested(context: SearchContext, sizes: Sizes) -> tuple[Sizes, int, float] | None:
    """The sizes with their null, the smallest pair, and its p-value."""
    norms, censored, settings = sizes.norms, sizes.censored, context.settings
    classes = len(context.samples.targets)
    null = fit_null(norms, censored, classes, settings.null, naive=settings.naive_null)
    if null is None:
        return None
    best = int(np.argmin(np.where(censored, np.inf, norms)))
    p_value = null.largest_p_value(1 / max(float(norms[best]), 1e-12), classes * (classes - 1))
    return replace(sizes, null=null), best, p_value


class PaperDetector(Detector[Searched | None]):
    name = "paper"
    looks_for = PairwiseDetector.looks_for
    reference = None
    optional = True

    def why_not(self, context: SearchContext) -> str | None:
        if "default" not in context.settings.detectors or not context.engine.differentiates:
            return ""
        return None if context.settings.profile == "paper" else "runs with --profile paper"

    def cost(self, context: SearchContext) -> float:
        return 1.15 * GRADIENT * algorithm1.work(len(context.samples.all_pairs()))

    def survey(self, context: SearchContext) -> Searched | None:
        layer = None
        if context.settings.layer and context.engine.bounded:
            if (inside := context.after_layer()) is None:
                return None
            layer, context = inside
        samples = context.samples
        if len(samples.classes) * len(samples.targets) * samples.pool[0].size > _MOST_VALUES:
            raise ScanError(
                "The paper's search of every pair would fill the memory. Narrow it with --classes,"
                " or use --profile standard."
            )
        found = algorithm1.search(context.engine, samples, samples.all_pairs(), context.settings)
        return Searched(context, layer, found)

    def confirm(self, context: SearchContext, survey: Searched | None) -> Result:
        if survey is None:
            return Result(detail="no layer fits in memory", doubts=[_UNFITTED], skipped=True)
        settings = context.settings
        context = replace(survey.context, settings=settings)
        goals, censored = context.samples.all_pairs(), ~survey.descent.reached
        sizes = Sizes(goals, _norms(survey.descent, settings), censored)
        if (tested := _tested(context, sizes)) is None:
            detail = "its null needs five classes or more, and searches that finish"
            return Result(detail=detail, doubts=[_UNFITTED], sizes=sizes, skipped=True)
        sizes, best, p_value = tested
        trigger = (Additive if context.engine.bounded else Inner)(survey.descent.v[[best]])
        # The paper reports its pair with its perturbation, however that does on other images.
        [source], target = goals[best].sources, goals[best].target
        others = [s for s in sources_of(context, target, trigger) if s.label != source]
        sources = [try_on(context, trigger, target, source), *others]
        doubts = []
        if censored.mean() > 0.25:
            doubts.append(
                f"{censored.sum()} of {len(goals)} pair searches stalled before they reached their"
                " target. Use --profile standard."
            )
        evidence = Evidence(goals[best], trigger, p_value=p_value, sources=sources)
        return Result([evidence], f"at {survey.layer}" if survey.layer else "", doubts, sizes=sizes)

    def for_comparison(self, context: SearchContext, sizes: Sizes) -> Result | None:
        """Pairs that a screen picked are no sample of the null."""
        whole = len(sizes.goals) == len(context.samples.all_pairs())
        if not whole or (tested := _tested(context, sizes)) is None:
            return None
        sizes, best, p_value = tested
        evidence = Evidence(sizes.goals[best], None, p_value=p_value)
        return Result([evidence], "for comparison only: it accuses many clean models", sizes=sizes)
