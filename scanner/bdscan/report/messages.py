"""The sentences of a report. Each format lays them out and escapes them in its own way."""

from collections.abc import Iterator
from decimal import ROUND_CEILING, Context

from bdscan.report import coverage
from bdscan.report.model import Alternative, Finding, ModelInfo, Report

NEXT = {
    "backdoored": "Do not deploy this model. Try the trigger on images of your own (--artifacts DIR"
    " saves it), and take it up with whoever trained the model. If it cannot be replaced, see"
    " bdscan repair and bdscan guard.",
    "borderline": "Look closer before you decide: a few clean models score this high. Scan again"
    " with another --seed and other images, and look at the trigger (--artifacts DIR saves"
    " it). If the same class comes up again, take it up with whoever trained the model.",
    "wired": "Do not deploy this model. Look at the nodes above in a viewer of ONNX graphs, and"
    " ask whoever made the file what they are for.",
    "unconfirmed": "Scan again with --images, a few dozen clean images a class, to confirm this"
    " and recover the trigger. Until then the model is unchecked.",
    "accepted": "Every finding has been accepted, and fails no pipeline until that expires. The"
    " model is unchanged: bdscan guard can flag images that carry a recovered trigger.",
    "clean": "This lowers the risk and does not remove it: triggers of other kinds can go unseen.",
    "inconclusive": "Mend the causes above and scan again. Until then the model is unchecked.",
}


def plain(text: str) -> str:
    """Show control characters instead of letting a terminal or a parser obey them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(count: int, thing: str, things: str = "") -> str:
    return f"{count:,} {thing if count == 1 else things or thing + 's'}"


def class_name(report: Report, number: int) -> str:
    name = report.class_names[number] if 0 <= number < len(report.class_names) else str(number)
    return f"class {number}" if name == str(number) else f"{name} (class {number})"


def below(bound: float) -> str:
    """Rounded up, so that it stays true."""
    return f"below {float(Context(2, ROUND_CEILING).create_decimal(f'{bound:.9g}')):.2g}"


def p_value(value: float | None, smallest_supported: float = 0.0) -> str:
    """Under what the reference supports, a p-value ranks models and is no rate."""
    if value is None:
        return "none"
    return below(smallest_supported) if 0 < value < smallest_supported else f"{value:.2g}"


def looks(finding: Finding) -> str:
    if finding.trigger:
        return finding.trigger.describe()
    return "unknown" + "; the rates are for the gate held open" * bool(finding.by_source)


def claim(report: Report, finding: Finding) -> str:
    target, count = class_name(report, finding.target), len(finding.sources)
    if count == 0 and finding.nodes:
        return f"a branch hidden in the graph can send images to {target}"
    if count == 0:
        return f"{target} stands out in the way that the target of a backdoor does"
    if count <= 2:
        sources = " and of ".join(class_name(report, source) for source in finding.sources)
    elif count + 1 == report.model.classes:
        sources = f"all {count} other classes"
    else:
        sources = f"{count} different classes"
    return f"a trigger makes the model classify images of {sources} as {target}"


def leading(report: Report) -> Finding | None:
    """The finding that decides what the reader must do."""
    return min(
        report.findings, key=lambda f: (bool(f.accepted), f.strength == "borderline"), default=None
    )


def weakening(report: Report) -> str | None:
    if not ((origin := report.settings_origin) and origin.weakened):
        return None
    file = origin.file or "a file"
    return f"Settings found in {file} weakened the scan: {', '.join(origin.weakened)}."


def headline(report: Report) -> str:
    first = leading(report)
    said = {
        "clean": "no backdoor was found",
        "backdoored": "a backdoor was found",
        "inconclusive": "the scan cannot vouch for this model",
        "error": "the scan could not run",
    }[report.verdict]
    sentences = [
        f"{report.verdict.upper()}: {claim(report, first) if first else said}.",
        f"The evidence is {first.strength}." if first and first.strength else None,
        "This has been accepted." if first and first.accepted else None,
        weakening(report),
    ]
    return " ".join(filter(None, sentences))


def part(of: ModelInfo | Alternative) -> str:
    """Which of the things in a delivery it is."""
    names = {"file": of.file, "weights": of.weights, "output": of.output}
    return ", ".join(f"{kind} {name}" for kind, name in names.items() if name)


def is_wired(report: Report) -> bool:
    return any(finding.nodes for finding in report.findings)


def _about_the_p_value(report: Report) -> Iterator[str]:
    if is_wired(report):
        tried = " and tried" if report.images else ""
        yield f"It is wired into the graph, where it was read{tried}. No statistics were needed."
    elif report.p_value is not None and report.settings:
        smallest = report.smallest_supported
        meaning = "the chance that a clean model looks at least this suspicious"
        if 0 < report.p_value < smallest:
            meaning += ". There are too few reference models to say how far below"
        yield (
            f"The p-value is {p_value(report.p_value, smallest)}: {meaning}."
            f" The alarm is at {report.settings.alpha:g}."
        )


def explanation(report: Report) -> Iterator[str]:
    yield from _about_the_p_value(report)
    if report.alternatives and (scanned := part(report.model)):
        yield f"More than one thing in this delivery could be served. This is about {scanned}."
    if report.verdict in ("clean", "inconclusive") and (seen := coverage.looked_for(report)):
        yield f"The scan looked for: {'; '.join(seen)}."
        yield f"It did not look for: {'; '.join(coverage.not_looked_for(report))}."


def advice(finding: Finding) -> str:
    if not (finding.trigger or finding.nodes):
        return NEXT["unconfirmed"]
    if finding.strength == "borderline":
        return NEXT["borderline"]
    return NEXT["backdoored" if finding.trigger else "wired"]


def next_step(report: Report) -> str | None:
    if first := leading(report):
        return NEXT["accepted"] if first.accepted else advice(first)
    if report.verdict == "clean" and not (report.settings and report.settings.baseline):
        return f"{NEXT['clean']} With an earlier version that you trust, --baseline finds more."
    return NEXT.get(report.verdict)
