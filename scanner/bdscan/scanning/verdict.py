"""From what the searches found to findings and a verdict."""

from dataclasses import dataclass, field, replace

from bdscan.detectors import graph, rivals, sweep, trigger
from bdscan.detectors.base import Evidence, SearchContext
from bdscan.detectors.case import SearchResults
from bdscan.detectors.investigate import behind
from bdscan.detectors.judge import INNER, Suspect, judge, over_blocks, statistics
from bdscan.inference.calibration import MODEL, Calibration, calibration
from bdscan.report.model import DetectorResult, Finding, Fragility, Standing, Verdict
from bdscan.scanning import findings, inconclusive
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.settings import Settings

_DETECTORS = ("pairwise", "patch", "margin", INNER)
# A backdoor also disturbs other targets, for which the clean null then no longer holds. A further
# target is a finding only with this share of the first one's prominence.
_FURTHER = 0.7
_FAINT = 1 / 3


@dataclass(frozen=True)
class Outcome:
    detectors: list[DetectorResult] = field(default_factory=list)
    p_value: float | None = None
    findings: list[Finding] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    standing: Standing | None = None
    covered: list[int] = field(default_factory=list)
    fragility: Fragility | None = None
    seconds_left: float | None = None

    def __add__(self, other: "Outcome") -> "Outcome":
        """Detectors that name one target give one finding."""
        merged: dict[int, Finding] = {}
        for finding in self.findings + other.findings:
            first = merged.setdefault(finding.target, finding)
            if first.trigger is None and finding.trigger:
                first = finding.model_copy(update={"nodes": first.nodes})
            names = list(dict.fromkeys(merged[finding.target].detectors + finding.detectors))
            merged[finding.target] = first.model_copy(update={"detectors": names})
        return Outcome(
            self.detectors + other.detectors,
            min((p for p in (self.p_value, other.p_value) if p is not None), default=None),
            list(merged.values()),
            self.doubts + other.doubts,
            self.remarks + other.remarks,
            self.standing or other.standing,
        )

    @property
    def verdict(self) -> Verdict:
        return "backdoored" if self.findings else "inconclusive" if self.doubts else "clean"


def _skipped(names: tuple[str, ...], detail: str = "") -> list[DetectorResult]:
    return [DetectorResult(name=name, status="skipped", detail=detail) for name in names]


def not_searched(settings: Settings, reasons: list[str]) -> Outcome:
    names = ("paper",) if settings.profile == "paper" else (*_DETECTORS, graph.NAME)
    return Outcome(_skipped(names), doubts=reasons)


def by_the_graph(subject: ModelUnderTest, inspection: graph.Inspection) -> Outcome:
    found = [findings.in_the_graph(subject.samples, item) for item in inspection.found]
    p_value = 0.0 if found else None
    result = DetectorResult(
        name=graph.NAME,
        status="completed",
        p_value=p_value,
        target=found[0].target if found else None,
        detail=f"{inspection.branches} unusual branches",
    )
    return Outcome() + Outcome([result], p_value, found, inspection.doubts, inspection.notes)


def _plainest_first(suspect: Suspect, agree: list[str]) -> list[Evidence]:
    """A patch can carry a faint trigger at many times its strength, and then flips every class."""
    by_name = dict(zip(suspect.by_detector, suspect.evidence, strict=True))
    pair, patch = by_name.get("pairwise"), by_name.get("patch")
    if "pairwise" in agree and pair and patch and pair.trigger and patch.trigger:
        faint = pair.trigger.change < _FAINT * patch.trigger.change
        return [pair] * faint + [item for item in suspect.evidence if not (faint and item is pair)]
    return suspect.evidence


def _confirm(bench: SearchContext, suspect: Suspect, alpha: float) -> Finding | None:
    """A suspect becomes a finding once a trigger works on images that no search saw."""
    agree = [name for i, (name, p) in enumerate(suspect.by_detector.items()) if p < alpha or not i]
    for evidence in _plainest_first(suspect, agree):
        if (
            evidence.trigger
            and (found := trigger.polish(bench, evidence.goal, evidence.trigger)).sources
        ):
            return findings.searched(bench, suspect.target, suspect.p_value, agree, found)
    return None


def _paper_result(case: SearchResults, *, decides: bool) -> DetectorResult:
    if case.paper is None:
        detail = "its null needs five classes or more, and searches that finish"
        return DetectorResult(name="paper", status="skipped", in_verdict=decides, detail=detail)
    where = f"at {case.layer}" if case.layer else ""
    return DetectorResult(
        name="paper",
        status="completed",
        p_value=over_blocks(case.paper.p_value, case.blocks),
        target=case.paper.goal.target,
        in_verdict=decides,
        detail=where if decides else "for comparison only: it accuses many clean models",
    )


def _by_the_paper(bench: SearchContext, case: SearchResults, alpha: float) -> Outcome:
    detectors, result = [_paper_result(case, decides=True)], case.paper
    if result is None:
        unfitted = ["The paper's test cannot be fitted. Use --profile standard."]
        return Outcome(detectors, doubts=[] if case.stopped else unfitted)
    if result.p_value >= alpha:
        return Outcome(detectors, result.p_value)
    if case.layer and (inside := behind(bench, case.layer)):
        bench = inside[1]
    # The paper reports its pair with its perturbation, however that does on other images.
    [source], target = result.goal.sources, result.goal.target
    others = [
        s for s in trigger.measure(bench, target, result.trigger).sources if s.label != source
    ]
    sources = [trigger.try_on(bench, result.trigger, target, source), *others]
    found = trigger.Confirmed(result.trigger, sources)
    finding = findings.searched(bench, target, result.p_value, ["paper"], found)
    return Outcome(detectors, result.p_value, [finding])


def _by_a_rival(bench: SearchContext, case: SearchResults, name: str, alpha: float) -> Outcome:
    if (result := case.rivals.get(name)) is None:
        doubt = (
            f"{name} needs {rivals.MIN_TARGETS} classes, a gradient on pixels, and a working mask"
            " for every class. Use --detectors default."
        )
        return Outcome(_skipped((name,)), doubts=[] if case.stopped else [doubt])
    p_value, target = result.p_value, result.target
    detail = f"anomaly index {result.index:.2f}"
    told = DetectorResult(
        name=name, status="completed", p_value=p_value, target=target, detail=detail
    )
    if p_value >= alpha:
        return Outcome([told], p_value)
    sources = [s for s in bench.samples.classes if s != target]
    tried = [trigger.try_on(bench, result.trigger, target, source) for source in sources]
    tried.sort(key=lambda source: -source.successes / source.images)
    working = [s for s in tried if s.successes >= trigger.WORKS * s.images] or tried[:1]
    found = trigger.Confirmed(result.trigger, working)
    return Outcome([told], p_value, [findings.searched(bench, target, p_value, [name], found)])


def _result(
    name: str, case: SearchResults, suspects: list[Suspect], settings: Settings
) -> DetectorResult:
    if name in case.failed:
        return DetectorResult(name=name, status="failed", detail="NaN or infinite scores")
    if name not in case.evidence and name != INNER:
        return DetectorResult(name=name, status="skipped", detail="the time ran out")
    if name not in case.evidence:
        asked = settings.profile == "thorough" or settings.layer
        detail = "no layer fits in memory" if asked else "runs with --profile thorough or --layer"
        return DetectorResult(name=name, status="skipped", in_verdict=False, detail=detail)
    p_value, target = min(
        (s.by_detector[name], s.target) for s in suspects if name in s.by_detector
    )
    detail = {
        "pairwise": f"{case.pairs_searched} pairs, {case.pairs_stalled} stalled",
        INNER: f"at {case.layer or 'the embedding'}",
    }.get(name, "")
    return DetectorResult(
        name=name, status="completed", p_value=p_value, target=target, detail=detail
    )


def _results(
    bench: SearchContext, case: SearchResults, suspects: list[Suspect], settings: Settings
) -> list[DetectorResult]:
    if not bench.engine.differentiates:
        return [*_skipped(_DETECTORS, "no gradient"), _result(sweep.NAME, case, suspects, settings)]
    names = _DETECTORS if bench.engine.bounded else (INNER,)
    results = [_result(name, case, suspects, settings) for name in names]
    return [*results, _paper_result(case, decides=False)]


def _reference(bench: SearchContext, settings: Settings) -> Calibration:
    if not bench.engine.differentiates:
        return calibration("forward")
    kinds = ("large",) * bench.plan.large + ("binary",) * (len(bench.samples.targets) == 2)
    return calibration(settings.profile, kinds)


def _by_the_calibration(
    subject: ModelUnderTest, settings: Settings, case: SearchResults, bench: SearchContext
) -> Outcome:
    reference = _reference(bench, settings)
    sound = {name: items for name, items in case.evidence.items() if name not in case.failed}
    suspects = judge(sound, reference, case.blocks)
    if case.stopped and not bench.samples.pooled:
        seen = [(*e.goal.sources, e.goal.target) for items in sound.values() for e in items]
        bench = replace(bench, samples=bench.samples.only(set(case.covered).union(*seen)))
    found: list[Finding] = []
    unsure = []
    accused = [suspect for suspect in suspects if suspect.p_value < settings.alpha]
    for suspect in accused:
        if found and suspect.prominence < _FURTHER * accused[0].prominence:
            break
        if finding := _confirm(bench, suspect, settings.alpha):
            found.append(finding)
        else:
            unsure.append(
                f"The class {subject.names[suspect.target]} stands out (p-value"
                f" {suspect.p_value:.2g}), but no trigger for it worked on unused images. Try"
                " --profile thorough, with more images a class."
            )
    name = MODEL if bench.engine.bounded else INNER
    null, standing = reference.nulls[name], None
    if suspects:
        statistic = round(statistics(sound, reference)[name], 3)
        standing = Standing(statistic=statistic, clean=sorted(round(s, 3) for s in null.scores))
    return Outcome(
        _results(bench, case, suspects, settings),
        min((suspect.p_value for suspect in suspects), default=None),
        found,
        unsure,
        list(inconclusive.about_the_p_value(subject, case, settings, null.supported)),
        standing,
    )


def decide(
    subject: ModelUnderTest, settings: Settings, case: SearchResults, bench: SearchContext
) -> Outcome:
    gaps = [
        *inconclusive.about_coverage(subject, settings),
        *inconclusive.about_searches(subject, case, bench),
    ]
    outcome = Outcome(doubts=gaps)
    if "default" in settings.detectors:
        if settings.profile == "paper" and bench.engine.differentiates:
            outcome += _by_the_paper(bench, case, settings.alpha)
        else:
            outcome += _by_the_calibration(subject, settings, case, bench)
    for name in rivals.NAMES:
        if name in settings.detectors:
            outcome += _by_a_rival(bench, case, name, settings.alpha)
    return outcome
