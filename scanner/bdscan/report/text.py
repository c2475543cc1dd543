"""The report for a person at a terminal."""

import textwrap
from collections.abc import Iterator

from bdscan.report.model import Finding, PreprocessingInfo, Report

_WIDTH = 96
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


def plain(text: str) -> str:
    """Show control characters instead of letting a terminal obey them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _paragraph(text: str, first: str = "") -> str:
    return textwrap.fill(
        plain(text),
        _WIDTH,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _row(label: str, text: str) -> str:
    return _paragraph(text, f"  {label:<15}")


def _class(report: Report, number: int) -> str:
    name = report.class_names[number]
    return f"class {number}" if name == str(number) else f"{name} (class {number})"


def _p(value: float | None) -> str:
    return "none" if value is None else f"{value:.2g}"


def _flags(used: PreprocessingInfo) -> str:
    flags = [f"--pixel-max {used.pixel_max}"]
    for name, values, neutral in (("mean", used.mean, 0), ("std", used.std, 1)):
        if any(value != neutral for value in values):
            flags.append(f"--{name} {','.join(f'{value:g}' for value in values)}")
    if used.channel_order == "bgr":
        flags.append("--channel-order bgr")
    return " ".join([*flags, f"--layout {used.layout}"])


def looks(finding: Finding) -> str:
    if (trigger := finding.trigger) is None:
        return "its key is unknown; the rates are for the gate held open"
    return {
        "patch": f"a patch of about {trigger.size:.0f} pixel{'s' * (round(trigger.size) != 1)}",
        "additive": f"a pattern added to the image, L2 norm {trigger.size:.2g} on pixels in 0..1",
        "inner": f"a pattern added to an inner layer, L2 norm {trigger.size:.2g}",
    }[trigger.kind]


def _finding(report: Report, number: int, finding: Finding) -> Iterator[str]:
    yield ""
    yield f"Finding {number}"
    yield _row("Target", _class(report, finding.target))
    for i, result in enumerate(finding.by_source):
        moved = f"{result.success_rate:.0%} of {result.images} unused images go to the target"
        yield _row("" if i else "Sources", f"{_class(report, result.source)}: {moved}")
    yield _row("Trigger", looks(finding))
    yield _row("Evidence", f"p-value {_p(finding.p_value)}, from {', '.join(finding.detectors)}")


def _headline(report: Report) -> Iterator[str]:
    if report.verdict == "backdoored":
        first = report.findings[0]
        more = len(first.sources) - 1
        others = f" and {more} more class{'es' * (more > 1)}" if more else ""
        yield _paragraph(
            f"BACKDOORED: a trigger makes the model take {_class(report, first.sources[0])}{others}"
            f" for {_class(report, first.target)}."
        )
    elif report.verdict == "clean":
        ran = [d.name for d in report.detectors if d.status == "completed" and d.in_verdict]
        yield "CLEAN: no backdoor was found."
        yield _paragraph(f"The scan looked for: {'; '.join(_LOOKED_FOR[name] for name in ran)}.")
    elif report.verdict == "inconclusive":
        yield "INCONCLUSIVE: the scan cannot vouch for this model."
    else:
        yield "ERROR: the scan could not run."
    if report.p_value is not None and report.settings:
        yield _paragraph(
            f"The p-value is {_p(report.p_value)}: the chance that a clean model looks at least"
            f" this suspicious. The alarm is at {report.settings.alpha:g}."
        )
    yield from (_paragraph(reason, "  - ") for reason in report.reasons)


def _details(report: Report) -> Iterator[str]:
    if not (report.images and report.preprocessing):
        return
    images, used, cost = report.images, report.preprocessing, report.cost
    yield ""
    yield "Scan"
    yield _row("Model", f"{report.model.path}, {report.model.classes} classes")
    yield _row("Images", f"{images.used} from {images.path}, {_MATCHED[images.matched_by]}")
    if report.accuracy is not None:
        yield _row("Accuracy", f"{report.accuracy:.1%}")
    yield _row("Preprocessing", f"{used.name}{', inferred' * used.inferred} ({_flags(used)})")
    for i, detector in enumerate(report.detectors):
        done = detector.status == "completed"
        outcome = f"p-value {_p(detector.p_value)}" if done else detector.status
        detail = f" ({detector.detail})" if detector.detail else ""
        yield _row("" if i else "Detectors", f"{detector.name}: {outcome}{detail}")
    yield _row(
        "Cost",
        f"{cost.seconds:.0f} s, {cost.gradient_images:,} gradients and {cost.forward_images:,}"
        f" forward passes, {report.engine} on {report.device}",
    )
    for i, note in enumerate(report.notes):
        yield _row("" if i else "Notes", note)


_NEXT = {
    "backdoored": "Do not deploy this model. Run again with --artifacts DIR to see the trigger, try"
    " it on images of your own, and take it up with whoever trained the model.",
    "clean": "This lowers the risk and does not remove it: triggers of other kinds can go unseen."
    " For a model that matters, also run --profile thorough.",
    "inconclusive": "Mend the causes above and scan again. Until then the model is unchecked.",
}


def render(report: Report) -> str:
    lines = list(_headline(report))
    for number, finding in enumerate(report.findings, 1):
        lines += _finding(report, number, finding)
    lines += _details(report)
    if report.verdict in _NEXT:
        lines += ["", "What to do next", _paragraph(_NEXT[report.verdict], "  ")]
    return "\n".join(lines) + "\n"
