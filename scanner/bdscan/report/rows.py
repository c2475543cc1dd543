"""The tables of a report: a finding, and the scan that it rests on."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime

from bdscan.report import messages
from bdscan.report.model import (
    Alternative,
    DetectorResult,
    Finding,
    PreprocessingInfo,
    Report,
    SourceResult,
)

Row = tuple[str, str]
"""A label and its text. A row with no label continues the one before."""

_SOURCES, _NODES = 5, 12
_MATCHED = {
    "number": "matched to outputs by number",
    "labels": "matched to outputs by the labels file",
    "predictions": "matched to outputs by the model's predictions",
    "unlabelled": "labelled by the model's predictions",
}


def under(label: str, texts: Iterable[str]) -> Iterator[Row]:
    return (("" if i else label, text) for i, text in enumerate(texts))


def moment(time: datetime) -> str:
    """ISO 8601, in UTC."""
    return f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def minute(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def source(report: Report, result: SourceResult) -> str:
    moved = f"{result.success_rate:.0%} of {result.images} held-out images go to the target"
    return f"{messages.class_name(report, result.source)}: {moved}"


def folded(finding: Finding) -> list[SourceResult]:
    """The sources that share one row."""
    return finding.by_source[_SOURCES:] if len(finding.by_source) > _SOURCES + 1 else []


def _sources(report: Report, finding: Finding) -> Iterator[str]:
    rest = folded(finding)
    yield from (source(report, s) for s in finding.by_source[: _SOURCES if rest else None])
    if rates := sorted(result.success_rate for result in rest):
        span = " to ".join(dict.fromkeys(f"{rate:.0%}" for rate in (rates[0], rates[-1])))
        yield f"{len(rest)} further classes: {span}"


def evidence(report: Report, finding: Finding) -> str:
    if finding.nodes:
        return "read in the graph"
    value = f"p-value {messages.p_value(finding.p_value, report.smallest_supported)}"
    return ", ".join(filter(None, [finding.strength, value]))


def of_finding(report: Report, finding: Finding) -> Iterator[Row]:
    yield "Target", messages.class_name(report, finding.target)
    yield from under("Sources", _sources(report, finding))
    yield "Trigger", messages.looks(finding)
    if finding.nodes:
        more = len(finding.nodes[_NODES:])
        yield "Nodes", ", ".join(finding.nodes[:_NODES]) + f" and {more} more" * bool(more)
    yield "Evidence", f"{evidence(report, finding)} (found by: {', '.join(finding.detectors)})"
    if finding.accepted:
        yield "Accepted", f"until {finding.accepted.expires}: {finding.accepted.reason}"


def in_words(report: Report, finding: Finding) -> str:
    """The same, for a format that has no tables."""
    rate = f"It works on {finding.success_rate:.0%} of held-out images. " * bool(finding.by_source)
    return f"{rate}Evidence: {evidence(report, finding)}. Trigger: {messages.looks(finding)}."


def alternative(report: Report, other: Alternative) -> str:
    outcome: str = other.verdict or "not scanned"
    if other.p_value:
        outcome += f", p-value {messages.p_value(other.p_value, report.smallest_supported)}"
    return f"{messages.part(other)}: {outcome}" + f" ({other.reason})" * bool(other.reason)


def _model(report: Report) -> Iterator[Row]:
    model = report.model
    if model.path:
        yield "Model", model.path + f", {model.classes} classes" * bool(model.classes)
    if scanned := messages.part(model):
        yield "Scanned", scanned
    yield from under("Alternatives", (alternative(report, a) for a in report.alternatives))
    if model.commit:
        yield "Commit", model.commit
    if model.sha256:
        yield "SHA-256", model.sha256


def preprocessing(used: PreprocessingInfo) -> str:
    flags = [f"--pixel-max {used.pixel_max}"]
    for name, values, neutral in (("mean", used.mean, 0), ("std", used.std, 1)):
        if any(value != neutral for value in values):
            flags.append(f"--{name} {','.join(f'{value:g}' for value in values)}")
    flags += ["--channel-order bgr"] * (used.channel_order == "bgr")
    flags += [f"--layout {used.layout}"] + [f"--resize {used.resize}"] * bool(used.resize)
    origin = (
        f", declared in {used.declared_in}" if used.declared_in else ", inferred" * used.inferred
    )
    return f"{used.name}{origin} ({' '.join(flags)})"


def _images(report: Report) -> Iterator[Row]:
    if images := report.images:
        yield "Images", f"{images.used} from {images.path}, {_MATCHED[images.matched_by]}"
    elif report.verdict != "error":
        yield "Images", "none were examined"
    if report.accuracy is not None:
        yield "Accuracy", f"{report.accuracy:.1%}"
    if report.preprocessing:
        yield "Preprocessing", preprocessing(report.preprocessing)


def _detector(report: Report, detector: DetectorResult) -> str:
    outcome: str = detector.status
    if detector.p_value:
        outcome = f"p-value {messages.p_value(detector.p_value, report.smallest_supported)}"
    return f"{detector.name}: {outcome}" + f" ({detector.detail})" * bool(detector.detail)


def settings(report: Report) -> Iterator[str]:
    """The settings file, and each setting that differs from the default."""
    if (origin := report.settings_origin) is None:
        return
    if origin.file:
        yield origin.file + ", which was found and not named" * origin.found
    for name, value in origin.changed.items():
        yield f"{name} = {value}" + " (weakens the scan)" * (name in origin.weakened)


def confinement(report: Report) -> str | None:
    if (wall := report.confinement) is None:
        return None
    return ("yes" if wall.confined else "no") + f". {wall.detail}" * bool(wall.detail)


def run(report: Report) -> str:
    """The version, the profile and the time."""
    parts = [
        f"bdscan {report.bdscan_version}",
        report.profile_used and f"profile {report.profile_used}",
        minute(report.created) if report.created else None,
    ]
    return ", ".join(filter(None, parts))


def of_scan(report: Report) -> Iterator[Row]:
    yield from _model(report)
    yield from _images(report)
    yield from under("Detectors", (_detector(report, d) for d in report.detectors))
    yield from under("Settings", settings(report))
    if confined := confinement(report):
        yield "Confined", confined
    if report.engine:
        cost = report.cost
        work = f"{cost.gradient_images:,} gradients and {cost.forward_images:,} forward passes"
        yield "Cost", f"{cost.seconds:.0f} s, {work}, {report.engine} on {report.device}"
    yield "Run", run(report)
    yield from under("Notes", report.notes)
