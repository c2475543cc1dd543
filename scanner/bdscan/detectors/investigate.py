"""Run the detectors: each surveys every target, then all look closely at the same few suspects."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bdscan.detectors import paper
from bdscan.detectors.base import Bench, Detector, Evidence, PaperResult
from bdscan.detectors.margin import Margin
from bdscan.detectors.pairwise import Pairwise
from bdscan.detectors.patch import Patch
from bdscan.detectors.plan import make_plan
from bdscan.settings import Settings

# Beyond the usual few, a target whose slope leads by this much is also a suspect. An all-to-all
# backdoor has as many targets as classes.
_PLAIN_LEAD, _MOST_SUSPECTS = 3.0, 12

Announce = Callable[[str, int], None]
"""Told each stage's name as it starts, and the gradients that the whole investigation will take."""


@dataclass(frozen=True)
class Case:
    """All that the searches found. Nothing here depends on the calibration."""

    evidence: dict[str, list[Evidence]] = field(default_factory=dict)
    """By detector."""
    paper: PaperResult | None = None
    pairs_searched: int = 0
    pairs_stalled: int = 0
    unreached: tuple[int, ...] = ()
    """Targets for which every search stalled."""
    layer: str | None = None
    """Where the inner search ran, if it did."""

    def failed(self) -> list[str]:
        """The detectors whose measurements are not numbers."""
        return [
            name
            for name, items in self.evidence.items()
            if not all(np.isfinite(list(item.measurements.values())).all() for item in items)
        ]


def _suspects(surveys: list[dict[int, float]], count: int) -> list[int]:
    """The target that leads overall, then each detector's favourite, then the next overall."""
    total = {t: sum(np.log(max(survey[t], 1.0)) for survey in surveys) for t in surveys[0]}
    overall = sorted(total, key=total.__getitem__, reverse=True)
    favourites = [max(survey, key=survey.__getitem__) for survey in surveys]
    usual = list(dict.fromkeys([overall[0], *favourites, *overall]))[:count]
    plain = [target for target in overall if surveys[0][target] > _PLAIN_LEAD]
    return list(dict.fromkeys(usual + plain))[:_MOST_SUSPECTS]


def _inner(bench: Bench, settings: Settings) -> tuple[str, Pairwise] | None:
    if not (settings.layer or settings.profile == "thorough"):
        return None
    if (cut := bench.engine.cut(settings.layer)) is None:
        return None
    # Always the standard effort, so that one calibration serves it under every profile.
    plan = make_plan("standard", bench.samples.shape)
    samples = bench.samples.behind(cut.front)
    plan = replace(plan, tile=plan.tile if len(samples.shape) == 3 else None)
    return cut.layer, Pairwise(Bench(cut.back, samples, plan, bench.rng), "inner")


def investigate(bench: Bench, settings: Settings, announce: Announce) -> Case:
    if settings.profile == "paper":
        announce("Searching every pair", paper.work(bench))
        result, pairs = paper.run(bench), len(bench.all_pairs())
        return Case({}, result, pairs, round(result.stalled * pairs) if result else 0)

    pairwise = Pairwise(bench)
    detectors: list[Detector] = [pairwise, Patch(bench), Margin(bench)]
    layer, inner = _inner(bench, settings) or (None, None)
    work = sum(detector.work() for detector in detectors) + (inner.work() if inner else 0)
    surveys = []
    for detector in detectors:
        announce(f"Survey: {detector.name}", work)
        surveys.append(detector.survey())
    targets = _suspects(surveys, bench.plan.suspects)

    evidence = {}
    if inner:
        announce("Survey: inner layer", work)
        leading = _suspects([inner.survey()], 2)
        evidence[inner.name] = inner.confirm([inner.likeliest(target) for target in leading])
        targets = list(dict.fromkeys(targets + leading))
    announce("Confirming suspects", work)
    suspects = [pairwise.likeliest(target) for target in targets]
    evidence = {detector.name: detector.confirm(suspects) for detector in detectors} | evidence
    stalled = len(pairwise.stalled())
    return Case(
        evidence, pairwise.paper_test(), pairwise.searched, stalled, pairwise.unreached(), layer
    )
