"""From what the searches found to findings and a verdict."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from bdscan.detectors import sources
from bdscan.detectors.base import Result, SearchContext
from bdscan.detectors.investigate import SearchResults
from bdscan.detectors.judge import Shifts, Suspect, judge
from bdscan.detectors.plainest import plainest_first
from bdscan.detectors.table import DETECTORS, named
from bdscan.inference.calibration import UNLIKE_FACTOR, calibration
from bdscan.report import model as report
from bdscan.report.model import DetectorResult, Finding, Fragility, Standing, Verdict
from bdscan.scanning import findings, inconclusive
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.settings import Settings

# A backdoor also disturbs other targets, for which the clean null then no longer holds. A further
# target is a finding only past every clean model, and with this share of the first one's statistic.
_FURTHER = 0.7
_SHOWN = 8
_LOOKED = {1: "", 2: "looked twice"}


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

    @property
    def verdict(self) -> Verdict:
        return "backdoored" if self.findings else "inconclusive" if self.doubts else "clean"


def not_searched(settings: Settings, reasons: list[str]) -> Outcome:
    usual = [d for d in DETECTORS if d.reference == "standard" or d.name == "graph"]
    detectors = [named("paper")] if settings.profile == "paper" else usual
    skipped = [
        DetectorResult(name=d.name, status="skipped", looks_for=d.looks_for) for d in detectors
    ]
    return Outcome(skipped, doubts=reasons)


def _comparisons(context: SearchContext, results: SearchResults) -> dict[str, Result]:
    """By detector, of those that did not run."""
    sound = (looks[0] for name, looks in results.looks.items() if name not in results.failed)
    if (sizes := next((result.sizes for result in sound if result.sizes), None)) is None:
        return {}
    idle = (detector for detector in DETECTORS if detector.why_not(context))
    return {d.name: result for d in idle if (result := d.for_comparison(context, sizes))}


def _detector_results(
    context: SearchContext,
    results: SearchResults,
    suspects: list[Suspect],
    comparisons: dict[str, Result],
) -> Iterator[DetectorResult]:
    for detector in DETECTORS:
        name, reason = detector.name, detector.why_not(context)
        looks = results.looks.get(name, [])
        told: dict[str, object] = {"name": name, "looks_for": detector.looks_for}
        if reason == "":
            continue
        if name in results.failed:
            told |= {"status": "failed", "detail": "NaN or infinite scores"}
        elif comparison := comparisons.get(name):
            [item] = comparison.evidence
            told |= {"status": "completed", "p_value": item.p_value, "target": item.goal.target}
            told |= {"detail": comparison.detail, "in_verdict": False}
        elif not looks or looks[0].skipped:
            detail = looks[0].detail if looks else reason or "the time ran out"
            counts = not (detector.optional and reason)
            told |= {"status": "skipped", "detail": detail, "in_verdict": counts}
        else:
            own = [
                (w.p_value, s.target) for s in suspects for w in s.witnesses if w.detector == name
            ]
            p_value, target = min(own, key=lambda pair: pair[0], default=(None, None))
            again = _LOOKED.get(len(looks), f"looked {len(looks)} times")
            detail = ", ".join(filter(None, [looks[0].detail, again]))
            told |= {"status": "completed", "p_value": p_value, "target": target, "detail": detail}
        yield DetectorResult.model_validate(told)


def _confirmed(context: SearchContext, suspect: Suspect, unlike: bool) -> Finding | None:
    """A suspect becomes a finding once a trigger works on images that no search saw."""
    alpha = context.settings.alpha
    agree = [w.detector for i, w in enumerate(suspect.witnesses) if w.p_value < alpha or not i]
    for witness in plainest_first(context, suspect):
        evidence = witness.evidence
        trigger, works = evidence.trigger, evidence.sources
        if trigger and not works:
            trigger, works = sources.polish(
                context, named(witness.detector), evidence.goal, trigger
            )
        if works:
            detectors = list(dict.fromkeys([witness.detector, *agree]))
            strong = suspect.null is None or (suspect.p_value < suspect.null.strong and not unlike)
            return findings.written(context, suspect, detectors, trigger, works, strong=strong)
    return None


def _merged(found: list[Finding]) -> list[Finding]:
    """Detectors that name one target give one finding."""
    merged: dict[int, Finding] = {}
    for finding in found:
        first = merged.setdefault(finding.target, finding)
        names = list(dict.fromkeys(first.detectors + finding.detectors))
        if first.trigger is None and finding.trigger:
            first = finding.model_copy(update={"nodes": first.nodes})
        merged[finding.target] = first.model_copy(update={"detectors": names})
    return list(merged.values())


def _standing(suspects: list[Suspect]) -> Standing | None:
    first = next((suspect for suspect in suspects if suspect.null), None)
    if first is None or first.null is None:
        return None
    shown = [
        report.Suspect(
            target=s.target,
            detector=s.witnesses[0].detector,
            statistic=round(s.statistic or 0, 3),
            p_value=s.p_value,
        )
        for s in suspects
        if s.null is first.null
    ]
    return Standing(
        statistic=shown[0].statistic,
        clean=sorted(first.null.scores),
        smallest_supported=first.null.supported,
        suspects=shown[:_SHOWN],
    )


def decide(
    subject: ModelUnderTest,
    context: SearchContext,
    results: SearchResults,
    shifts: Shifts | None = None,
) -> Outcome:
    """`shifts` are what a baseline adds to the scores."""
    settings, on_pixels = context.settings, context.engine.bounded
    unlike = calibration().unlike(inconclusive.traits(subject)) if on_pixels else []
    suspects = judge(results, settings.profile, UNLIKE_FACTOR if unlike else 1, shifts)
    found: list[Finding] = []
    unsure, floor = [], None
    for suspect in (suspect for suspect in suspects if suspect.p_value < settings.alpha):
        if floor is not None and suspect.statistic is not None and suspect.statistic < floor:
            continue
        if finding := _confirmed(context, suspect, bool(unlike)):
            found.append(finding)
            if floor is None and suspect.statistic is not None and suspect.null:
                floor = max(_FURTHER * suspect.statistic, *suspect.null.scores)
        elif not found:
            unsure.append(inconclusive.without_a_trigger(subject, suspect))
    firsts = [looks[0] for looks in results.looks.values()]
    standing, comparisons = _standing(suspects), _comparisons(context, results)
    return Outcome(
        list(_detector_results(context, results, suspects, comparisons)),
        min((suspect.p_value for suspect in suspects), default=None),
        _merged(found),
        [
            *inconclusive.about_coverage(subject, settings),
            *inconclusive.about_searches(subject, results),
            *(doubt for result in firsts for doubt in result.doubts),
            *unsure,
        ],
        [
            *inconclusive.about_the_p_value(subject, settings, standing, unlike),
            *(inconclusive.about_the_baseline(subject, shifts) if shifts else []),
            *(note for result in firsts for note in result.notes),
        ],
        standing,
        [] if results.stopped else context.samples.targets,
        findings.fragility(context, [r.sizes for r in (*comparisons.values(), *firsts) if r.sizes]),
    )
