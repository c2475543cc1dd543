"""From what the searches found to findings and a verdict."""

from dataclasses import dataclass, field, replace

from bdscan.detectors import sweep, trigger
from bdscan.detectors.base import Bench
from bdscan.detectors.investigate import Case
from bdscan.detectors.judge import INNER, Suspect, judge
from bdscan.inference.calibration import MODEL, calibration
from bdscan.report.model import DetectorResult, Finding, SourceResult, Trigger, Verdict
from bdscan.scanning import doubts
from bdscan.scanning.intake import Subject
from bdscan.settings import Settings

_DETECTORS = ("pairwise", "patch", "margin", INNER)
# A backdoor also disturbs other targets, for which the clean null then no longer holds. A further
# target is a finding only with this share of the first one's prominence.
_FURTHER = 0.7


@dataclass(frozen=True)
class Outcome:
    detectors: list[DetectorResult]
    p_value: float | None = None
    findings: list[Finding] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def verdict(self) -> Verdict:
        return "backdoored" if self.findings else "inconclusive" if self.doubts else "clean"

    @property
    def reasons(self) -> list[str]:
        return [] if self.findings else self.doubts

    @property
    def notes(self) -> list[str]:
        """A finding stands in spite of a doubt, but there may be more to find."""
        return self.remarks + (self.doubts if self.findings else [])


def not_searched(settings: Settings, reasons: list[str]) -> Outcome:
    names = ("paper",) if settings.profile == "paper" else _DETECTORS
    return Outcome([DetectorResult(name=name, status="skipped") for name in names], doubts=reasons)


def _finding(
    target: int, p_value: float, detectors: list[str], found: trigger.Confirmed
) -> Finding:
    sources = found.sources
    return Finding(
        detector=detectors[0],
        detectors=detectors,
        target=target,
        sources=[source.label for source in sources],
        p_value=p_value,
        success_rate=sum(s.successes for s in sources) / sum(s.images for s in sources),
        by_source=[
            SourceResult(source=s.label, success_rate=s.successes / s.images, images=s.images)
            for s in sources
        ],
        trigger=Trigger.of(
            *(a.transpose(1, 2, 0) for a in (found.trigger.mask, found.trigger.add))
        ),
    )


def _confirm(bench: Bench, suspect: Suspect, alpha: float) -> Finding | None:
    """A suspect becomes a finding once a trigger works on images that no search saw."""
    agree = [name for i, (name, p) in enumerate(suspect.by_detector.items()) if p < alpha or not i]
    for evidence in suspect.evidence:
        if (
            evidence.trigger
            and (found := trigger.polish(bench, evidence.goal, evidence.trigger)).sources
        ):
            return _finding(suspect.target, suspect.p_value, agree, found)
    return None


def _paper_result(case: Case, *, decides: bool) -> DetectorResult:
    if case.paper is None:
        detail = "its Gamma needs five classes or more, and searches that finish"
        return DetectorResult(name="paper", status="skipped", in_verdict=decides, detail=detail)
    return DetectorResult(
        name="paper",
        status="completed",
        p_value=case.paper.p_value,
        target=case.paper.goal.target,
        in_verdict=decides,
        detail="" if decides else "for comparison only: it accuses many clean models",
    )


def _by_the_paper(bench: Bench, case: Case, alpha: float) -> Outcome:
    detectors, result = [_paper_result(case, decides=True)], case.paper
    if result is None:
        return Outcome(
            detectors, doubts=["The paper's test cannot be fitted. Use --profile standard."]
        )
    if result.p_value >= alpha:
        return Outcome(detectors, result.p_value)
    # The paper reports its pair with its perturbation, however that does on other images.
    [source], target = result.goal.sources, result.goal.target
    others = [
        s for s in trigger.measure(bench, target, result.trigger).sources if s.label != source
    ]
    sources = [trigger.try_on(bench, result.trigger, target, source), *others]
    found = trigger.Confirmed(result.trigger, sources)
    return Outcome(detectors, result.p_value, [_finding(target, result.p_value, ["paper"], found)])


def _result(name: str, case: Case, suspects: list[Suspect], settings: Settings) -> DetectorResult:
    if name in case.failed:
        return DetectorResult(name=name, status="failed", detail="NaN or infinite scores")
    if name not in case.evidence:
        asked = settings.profile == "thorough"
        detail = (
            "no inner layer fits in memory" if asked else "runs with --profile thorough or --layer"
        )
        return DetectorResult(name=name, status="skipped", in_verdict=False, detail=detail)
    p_value, target = min(
        (s.by_detector[name], s.target) for s in suspects if name in s.by_detector
    )
    detail = {
        "pairwise": f"{case.pairs_searched} pairs, {case.pairs_stalled} stalled",
        INNER: f"at {case.layer}",
    }.get(name, "")
    return DetectorResult(
        name=name, status="completed", p_value=p_value, target=target, detail=detail
    )


def _by_the_calibration(subject: Subject, settings: Settings, case: Case, bench: Bench) -> Outcome:
    kinds = ("large",) * bench.plan.large + ("binary",) * (len(bench.samples.classes) == 2)
    blind = not bench.engine.differentiates
    reference = calibration("forward") if blind else calibration(settings.profile, kinds)
    sound = {name: items for name, items in case.evidence.items() if name not in case.failed}
    suspects = judge(sound, reference)
    detectors = [_result(name, case, suspects, settings) for name in _DETECTORS]
    if blind:
        detectors = [
            *(DetectorResult(name=n, status="skipped", detail="no gradient") for n in _DETECTORS),
            _result(sweep.NAME, case, suspects, settings),
        ]
    findings: list[Finding] = []
    unsure, remarks = [], []
    accused = [suspect for suspect in suspects if suspect.p_value < settings.alpha]
    for suspect in accused:
        if findings and suspect.prominence < _FURTHER * accused[0].prominence:
            break
        if finding := _confirm(bench, suspect, settings.alpha):
            findings.append(finding)
        else:
            unsure.append(
                f"The class {subject.names[suspect.target]} stands out (p-value"
                f" {suspect.p_value:.2g}), but no trigger for it worked on unused images. Try"
                " --profile thorough, with more images a class."
            )
    if settings.alpha < (supported := reference.nulls[MODEL].supported):
        remarks.append(
            f"P-values below {supported:.2g} are extrapolated, and --alpha is below that."
        )
    if 0 < case.pairs_searched < (pairs := len(bench.all_pairs())):
        remarks.append(
            f"Every target was searched from all sources together, and the {case.pairs_searched}"
            f" likeliest or sampled of the {pairs} pairs one by one."
        )
    detectors += [] if blind else [_paper_result(case, decides=False)]
    p_value = min((suspect.p_value for suspect in suspects), default=None)
    return Outcome(detectors, p_value, findings, unsure, remarks)


def decide(subject: Subject, settings: Settings, case: Case, bench: Bench) -> Outcome:
    if settings.profile == "paper" and bench.engine.differentiates:
        outcome = _by_the_paper(bench, case, settings.alpha)
    else:
        outcome = _by_the_calibration(subject, settings, case, bench)
    gaps = [*doubts.about_coverage(subject), *doubts.about_searches(subject, case, bench.plan)]
    return replace(outcome, doubts=gaps + outcome.doubts)
