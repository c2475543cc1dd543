"""A report, or an audit's index, as one HTML file with no script and nothing to fetch."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

from bdscan.report import audits, chart, commands, messages, page, pictures
from bdscan.report.model import Audit, Finding, Report, Suspect

_SUSPECTS = 8


class _Shown(NamedTuple):
    picture: bytes
    predicted: int | None


def _examples(finding: Finding) -> Iterator[tuple[_Shown, _Shown]]:
    """Each image without the trigger and with it."""
    if finding.trigger is None or finding.trigger.kind == "inner":
        return
    predictions = finding.predictions[: len(finding.examples)]
    for example, predicted in zip_longest(finding.examples, predictions):
        image, (before, after) = pictures.decoded(example), predicted or (None, None)
        stamped = finding.trigger.apply(image)
        yield _Shown(pictures.png(image), before), _Shown(pictures.png(stamped), after)


def _outcome(report: Report, suspect: Suspect) -> str:
    for number, finding in enumerate(report.findings, 1):
        if finding.target == suspect.target:
            return f"finding {number}"
    alarming = report.settings and suspect.p_value < report.settings.alpha
    return "not confirmed" if alarming else "no alarm"


def render(report: Report, index: str | None = None) -> str:
    """`index` is the link back to an audit's index."""
    suspects = report.standing.suspects[:_SUSPECTS] if report.standing else []
    first = messages.leading(report)
    return page.template("report.html").render(
        report=report,
        index=index,
        tone="inconclusive" if first and first.strength == "borderline" else report.verdict,
        triggers=[f.trigger and pictures.trigger(f.trigger) for f in report.findings],
        examples=[list(_examples(finding)) for finding in report.findings],
        standing=chart.among_clean_models(report),
        pairs=chart.among_pairs(report),
        suspects=[(suspect, _outcome(report, suspect)) for suspect in suspects],
        commands=list(commands.offered(report)),
    )


def render_audit(audit: Audit, pages: Sequence[str] = ()) -> str:
    """`pages` are the links to the models' own pages, in their order."""
    verdicts = (report.verdict for report in audit.models)
    return page.template("audit.html").render(
        audit=audit,
        tone=min(verdicts, key=audits.RANKS.index, default="error"),
        lines=list(zip_longest(audits.lines(audit), pages)),
    )
