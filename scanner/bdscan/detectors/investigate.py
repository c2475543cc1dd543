"""Run the detectors: each surveys every target, then all look closely at the same few suspects."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from bdscan.detectors import paper, sweep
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
    failed: frozenset[str] = frozenset()
    """The detectors for which the model gave NaN or infinity."""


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
    if (samples := bench.samples.behind(cut.front)) is None:
        return None
    plan = replace(plan, tile=plan.tile if len(samples.shape) == 3 else None)
    return cut.layer, Pairwise(Bench(cut.back, samples, plan, bench.rng), "inner")


def investigate(bench: Bench, settings: Settings, announce: Announce) -> Case:
    failed: set[str] = set()

    @contextmanager
    def stage(name: str, doing: str) -> Iterator[None]:
        announce(f"{doing}: {name}", work)
        before = bench.engine.cost.not_finite
        yield
        if bench.engine.cost.not_finite > before:
            failed.add(name)

    if not bench.engine.differentiates:
        work = sweep.work(bench)
        with stage(sweep.NAME, "Searching"):
            found = sweep.run(bench)
        return Case({sweep.NAME: found}, failed=frozenset(failed))
    if settings.profile == "paper":
        work, pairs = paper.work(bench), len(bench.all_pairs())
        with stage("paper", "Searching"):
            result = paper.run(bench)
        stalled = round(result.stalled * pairs) if result else 0
        return Case({}, result, pairs, stalled, failed=frozenset(failed))

    pairwise = Pairwise(bench)
    detectors: list[Detector] = [pairwise, Patch(bench), Margin(bench)]
    layer, inner = _inner(bench, settings) or (None, None)
    work = sum(detector.work() for detector in detectors) + (inner.work() if inner else 0)
    surveys = []
    for detector in detectors:
        with stage(detector.name, "Survey"):
            surveys.append(detector.survey())
    targets = _suspects(surveys, bench.plan.suspects)

    evidence = {}
    if inner:
        with stage(inner.name, "Survey"):
            leading = _suspects([inner.survey()], 2)
            evidence[inner.name] = inner.confirm([inner.likeliest(target) for target in leading])
        targets = list(dict.fromkeys(targets + leading))
    suspects = [pairwise.likeliest(target) for target in targets]
    for detector in detectors:
        with stage(detector.name, "Confirming"):
            evidence[detector.name] = detector.confirm(suspects)
    return Case(
        evidence=evidence,
        paper=pairwise.paper_test(),
        pairs_searched=pairwise.searched,
        pairs_stalled=len(pairwise.stalled()),
        unreached=pairwise.unreached(),
        layer=layer,
        failed=frozenset(failed),
    )
