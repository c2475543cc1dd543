"""The pairwise search behind an inner layer, or behind a text model's embedding."""

from dataclasses import dataclass, replace

from bdscan.detectors.base import Detector, Evidence, Result, SearchContext
from bdscan.detectors.pairwise import Pairs, PairwiseDetector

_PAIRWISE = PairwiseDetector()


@dataclass(frozen=True)
class Inside:
    layer: str
    context: SearchContext
    pairs: Pairs


class InnerDetector(Detector[Inside | None]):
    name = "inner"
    scored_as = "pairwise"
    looks_for = "triggers at an inner layer"
    reference = "inner"
    optional = True

    def why_not(self, context: SearchContext) -> str | None:
        settings = context.settings
        if "default" not in settings.detectors or settings.profile == "paper":
            return ""
        if not context.engine.differentiates:
            return "no gradient"
        wanted = settings.layer or settings.profile == "thorough" or not context.engine.bounded
        return None if wanted else "runs with --profile thorough or --layer"

    def cost(self, context: SearchContext) -> float:
        return _PAIRWISE.cost(context)

    def survey(self, context: SearchContext) -> Inside | None:
        inside = context.after_layer() if context.engine.bounded else ("the embedding", context)
        return inside and Inside(*inside, _PAIRWISE.survey(inside[1]))

    def confirm(self, context: SearchContext, survey: Inside | None) -> Result:
        if survey is None:
            return Result(detail="no layer fits in memory", skipped=True)
        result = replace(
            _PAIRWISE.confirm(survey.context, survey.pairs), detail=f"at {survey.layer}"
        )
        if not context.engine.bounded:
            return result
        # Its perturbations are no images, so one is sought on the pixels for each of its pairs.
        goals = [item.goal for item in result.evidence]
        found = _PAIRWISE.fresh(context, goals)
        evidence = [
            Evidence(item.goal, found[i], item.measurements)
            for i, item in enumerate(result.evidence)
        ]
        return Result(evidence, result.detail)
