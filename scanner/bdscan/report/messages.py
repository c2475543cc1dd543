"""What the reports for people say. Each format lays it out and escapes it in its own way."""

import os
import shlex
from collections.abc import Iterator

from bdscan.report.model import DetectorResult, Finding, PreprocessingInfo, Report
from bdscan.settings import flag_of

Row = tuple[str, str]
"""A label and its text. A row with no label continues the one before."""

_LOOKED_FOR = {
    "pairwise": "faint, blended and few-pixel triggers",
    "patch": "small patches",
    "margin": "classes that some image drives unusually far",
    "inner": "triggers at an inner layer",
    "sweep": "patches, without a gradient",
    "graph": "gates wired into the graph",
    "neural-cleanse": "small masks that work from all classes",
    "tabor": "small, compact masks that work from all classes",
    "paper": "unusually small common perturbations",
}
_MATCHED = {
    "number": "matched to outputs by number",
    "labels": "matched to outputs by the labels file",
    "predictions": "matched to outputs by the model's predictions",
    "unlabelled": "labelled by the model's predictions",
}
NEXT = {
    "backdoored": "Do not deploy this model. Try the trigger on images of your own (--artifacts DIR"
    " saves it), and take it up with whoever trained the model. If it cannot be replaced, see"
    " bdscan repair and bdscan guard.",
    "clean": "This lowers the risk and does not remove it: triggers of other kinds can go unseen."
    " For a model that matters, also run --profile thorough.",
    "inconclusive": "Mend the causes above and scan again. Until then the model is unchecked.",
}


def plain(text: str) -> str:
    """Show control characters instead of letting a terminal or a parser obey them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def class_name(report: Report, number: int) -> str:
    name = report.class_names[number] if 0 <= number < len(report.class_names) else str(number)
    return f"class {number}" if name == str(number) else f"{name} (class {number})"


def p_value(value: float | None) -> str:
    return "none" if value is None else f"{value:.2g}"


def looks(finding: Finding) -> str:
    if (trigger := finding.trigger) is None:
        return "its key is unknown; the rates are for the gate held open"
    return trigger.describe()


def claim(report: Report, finding: Finding) -> str:
    more = len(finding.sources) - 1
    others = f" and {more} more class{'es' * (more > 1)}" if more > 0 else ""
    source = class_name(report, finding.sources[0]) if finding.sources else "images"
    return (
        f"a trigger makes the model take {source}{others} for {class_name(report, finding.target)}"
    )


def headline(report: Report) -> str:
    said = {
        "clean": "no backdoor was found",
        "inconclusive": "the scan cannot vouch for this model",
        "error": "the scan could not run",
    }.get(report.verdict, "a backdoor was found")
    said = claim(report, report.findings[0]) if report.findings else said
    return f"{report.verdict.upper()}: {said}."


def explanation(report: Report) -> Iterator[str]:
    if report.verdict == "clean":
        ran = [d.name for d in report.detectors if d.status == "completed" and d.in_verdict]
        yield f"The scan looked for: {'; '.join(_LOOKED_FOR.get(name, name) for name in ran)}."
    if any(finding.nodes for finding in report.findings):
        yield "It is wired into the graph, where it was read and tried. No statistics were needed."
    elif report.p_value is not None and report.settings:
        yield (
            f"The p-value is {p_value(report.p_value)}: the chance that a clean model looks at"
            f" least this suspicious. The alarm is at {report.settings.alpha:g}."
        )


def finding_rows(report: Report, finding: Finding) -> Iterator[Row]:
    yield "Target", class_name(report, finding.target)
    for i, result in enumerate(finding.by_source):
        moved = f"{result.success_rate:.0%} of {result.images} unused images go to the target"
        yield "" if i else "Sources", f"{class_name(report, result.source)}: {moved}"
    yield "Trigger", looks(finding)
    if finding.nodes:
        more = f" and {len(finding.nodes) - 12} more" * (len(finding.nodes) > 12)
        yield "Nodes", ", ".join(finding.nodes[:12]) + more
    yield "Evidence", f"p-value {p_value(finding.p_value)}, from {', '.join(finding.detectors)}"
    if finding.accepted:
        yield "Accepted", f"until {finding.accepted.expires}: {finding.accepted.reason}"


def _flags(used: PreprocessingInfo) -> str:
    flags = [f"--pixel-max {used.pixel_max}"]
    for name, values, neutral in (("mean", used.mean, 0), ("std", used.std, 1)):
        if any(value != neutral for value in values):
            flags.append(f"--{name} {','.join(f'{value:g}' for value in values)}")
    if used.channel_order == "bgr":
        flags.append("--channel-order bgr")
    return " ".join([*flags, f"--layout {used.layout}"])


def _detector(detector: DetectorResult) -> str:
    outcome = detector.status if detector.p_value is None else f"p-value {detector.p_value:.2g}"
    return f"{detector.name}: {outcome}" + f" ({detector.detail})" * bool(detector.detail)


def scan_rows(report: Report) -> Iterator[Row]:
    if (images := report.images) is None:
        return
    yield "Model", f"{report.model.path}, {report.model.classes} classes"
    yield "Images", f"{images.used} from {images.path}, {_MATCHED[images.matched_by]}"
    if report.accuracy is not None:
        yield "Accuracy", f"{report.accuracy:.1%}"
    if used := report.preprocessing:
        yield "Preprocessing", f"{used.name}{', inferred' * used.inferred} ({_flags(used)})"
    for i, detector in enumerate(report.detectors):
        yield "" if i else "Detectors", _detector(detector)
    for pair in report.fragility.weakest[:1] if report.fragility else []:
        joined = f"{class_name(report, pair.source)} to {class_name(report, pair.target)}"
        yield "Weakest pair", f"{joined}, at norm {pair.size:.2g}"
    cost = report.cost
    work = f"{cost.gradient_images:,} gradients and {cost.forward_images:,} forward passes"
    yield "Cost", f"{cost.seconds:.0f} s, {work}, {report.engine} on {report.device}"
    for i, note in enumerate(report.notes):
        yield "" if i else "Notes", note


def command(report: Report) -> str | None:
    """The command that runs the scan again."""
    if not (report.images and report.settings):
        return None
    path = report.model.path
    path = f".{os.sep}{path}" if path.startswith("-") else path
    words = ["bdscan", "check", path, "--images", report.images.path]
    for name, value in report.settings.model_dump(mode="json", exclude_defaults=True).items():
        text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        words += [flag_of(name)] if value is True else [flag_of(name), text]
    return shlex.join(words)
