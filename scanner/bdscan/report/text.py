"""The report for a person at a terminal."""

import textwrap
from collections.abc import Iterable

from bdscan.report import messages
from bdscan.report.model import Report

_WIDTH = 96


def paragraph(text: str, first: str = "") -> str:
    return textwrap.fill(
        messages.plain(text),
        _WIDTH,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_long_words=False,
        break_on_hyphens=False,
    )


def section(title: str, rows: Iterable[messages.Row]) -> list[str]:
    lines = [paragraph(text, f"  {label:<15}") for label, text in rows]
    return ["", title, *lines] if lines else []


def render(report: Report) -> str:
    lines = [paragraph(text) for text in (messages.headline(report), *messages.explanation(report))]
    lines += [paragraph(reason, "  - ") for reason in report.reasons]
    for number, finding in enumerate(report.findings, 1):
        lines += section(f"Finding {number}", messages.finding_rows(report, finding))
    lines += section("Scan", messages.scan_rows(report))
    if report.verdict in messages.NEXT:
        lines += ["", "What to do next", paragraph(messages.NEXT[report.verdict], "  ")]
    return "\n".join(lines) + "\n"
