"""Run the detectors: each surveys every target, then all look closely at the same few suspects."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from bdscan.detectors import blocks, paper, rivals, sweep
from bdscan.detectors.base import Detector, Evidence, SearchContext
from bdscan.detectors.case import SearchResults
from bdscan.detectors.judge import INNER
from bdscan.detectors.margin import Margin
from bdscan.detectors.pairwise import Pairwise
from bdscan.detectors.patch import Patch
from bdscan.detectors.plan import Plan, make_plan
from bdscan.search import descent
from bdscan.settings import Settings

# Beyond the usual few, a target whose slope leads by this much is also a suspect. An all-to-all
# backdoor has as many targets as classes.
_PLAIN_LEAD, _MOST_SUSPECTS = 3.0, 12


def _wants_inner(settings: Settings) -> bool:
    return bool(settings.layer) or settings.profile == "thorough"


def work(plan: Plan, settings: Settings, sources: int, targets: int) -> int:
    """About how many gradients an investigation takes."""
    total = sum(rivals.work(targets) for name in rivals.NAMES if name in settings.detectors)
    if "default" not in settings.detectors:
        return total
    if settings.profile == "paper":
        return total + descent.work(min(sources, targets - 1) * targets)
    for block in (parts := blocks.split(list(range(targets)), plan)):
        size = min(sources, len(block)), len(block)
        total += plan.work(*size) + plan.pair_work(*size) * _wants_inner(settings)
    return total + blocks.work(plan, targets) * (len(parts) > 1 and sources == targets)


def _suspects(surveys: list[dict[int, float]], count: int) -> list[int]:
    """The target that leads overall, then each detector's favourite, then the next overall."""
    total = {t: sum(np.log(max(survey[t], 1.0)) for survey in surveys) for t in surveys[0]}
    overall = sorted(total, key=total.__getitem__, reverse=True)
    favourites = [max(survey, key=survey.__getitem__) for survey in surveys]
    usual = list(dict.fromkeys([overall[0], *favourites, *overall]))[:count]
    plain = [target for target in overall if surveys[0][target] > _PLAIN_LEAD]
    return list(dict.fromkeys(usual + plain))[:_MOST_SUSPECTS]


def behind(bench: SearchContext, layer: str | None) -> tuple[str, SearchContext] | None:
    """The layer's name, and the bench for the part of the model that follows it."""
    if (cut := bench.engine.cut(None if layer == "auto" else layer)) is None:
        return None
    if (samples := bench.samples.behind(cut.front)) is None:
        return None
    # Always the standard effort, so that one calibration serves it under every profile.
    plan = make_plan("standard", bench.samples.shape)
    plan = replace(plan, tile=plan.tile if len(samples.shape) == 3 else None)
    return cut.layer, replace(bench, engine=cut.back, samples=samples, plan=plan)


@dataclass(frozen=True)
class Investigation:
    bench: SearchContext
    settings: Settings
    case: SearchResults
    announce: Callable[[str], None]

    @contextmanager
    def _stage(self, name: str, doing: str) -> Iterator[None]:
        self.announce(f"{doing}: {name}")
        before = self.bench.engine.cost.not_finite
        yield
        if self.bench.engine.cost.not_finite > before:
            self.case.failed.add(name)

    def _record(self, pairwise: Pairwise) -> None:
        case, result = self.case, pairwise.paper_test()
        case.sizes.append(pairwise.sizes())
        case.pairs_searched += pairwise.searched
        case.pairs_stalled += len(pairwise.stalled())
        case.unreached += pairwise.unreached()
        if result and (case.paper is None or result.p_value < case.paper.p_value):
            case.paper = result

    def _inner(self, pairwise: Pairwise) -> list[Evidence]:
        with self._stage(INNER, "Survey"):
            leading = _suspects([pairwise.survey()], 2)
            return pairwise.confirm([pairwise.likeliest(target) for target in leading])

    def _examine(self, bench: SearchContext) -> dict[str, list[Evidence]]:
        if not bench.engine.differentiates:
            with self._stage(sweep.NAME, "Searching"):
                return {sweep.NAME: sweep.run(bench)}
        pairwise, evidence = Pairwise(bench), {}
        if not bench.engine.bounded:  # a text model, behind its embedding
            evidence[INNER] = self._inner(pairwise)
            self._record(pairwise)
            return evidence
        detectors: list[Detector] = [pairwise, Patch(bench), Margin(bench)]
        inside = behind(bench, self.settings.layer) if _wants_inner(self.settings) else None
        surveys = []
        for detector in detectors:
            with self._stage(detector.name, "Survey"):
                surveys.append(detector.survey())
        targets = _suspects(surveys, bench.plan.suspects)
        if inside:
            found = self._inner(Pairwise(inside[1]))
            # Its perturbations are no images. The other detectors look for one at its targets.
            self.case.layer, evidence[INNER] = inside[0], [replace(e, trigger=None) for e in found]
            targets = list(dict.fromkeys(targets + [item.goal.target for item in found]))
        suspects = [pairwise.likeliest(target) for target in targets]
        for detector in detectors:
            with self._stage(detector.name, "Confirming"):
                evidence[detector.name] = detector.confirm(suspects)
        self._record(pairwise)
        return evidence

    def _in_blocks(self) -> None:
        for block in blocks.split(self.bench.samples.targets, self.bench.plan):
            with self._stage("pairwise", "Screening"):
                bench = blocks.narrowed(self.bench, block)
            for name, found in self._examine(bench).items():
                self.case.evidence.setdefault(name, []).extend(found)
            self.case.blocks += 1
            self.case.covered += block

    def _as_in_the_paper(self) -> None:
        bench, case, settings = self.bench, self.case, self.settings
        if settings.layer and bench.engine.bounded:
            if (inside := behind(bench, settings.layer)) is None:
                return
            case.layer, bench = inside
        with self._stage("paper", "Searching"):
            found = paper.search(bench, settings)
        sizes = paper.measured(goals := bench.all_pairs(), found, settings)
        case.paper = paper.test(sizes, found.v, len(goals), len(bench.samples.targets), settings)
        case.sizes, case.pairs_searched = [sizes], len(goals)
        case.pairs_stalled, case.blocks = int(sizes.censored.sum()), 1
        case.covered = bench.samples.targets

    def run(self) -> None:
        engine, chosen = self.bench.engine, self.settings.detectors
        if "default" in chosen:
            by_the_paper = self.settings.profile == "paper" and engine.differentiates
            (self._as_in_the_paper if by_the_paper else self._in_blocks)()
        for name in rivals.NAMES:
            if name in chosen and engine.differentiates and engine.bounded:
                with self._stage(name, "Searching"):
                    self.case.rivals[name] = rivals.run(self.bench, name)
                self.case.covered = self.bench.samples.targets
