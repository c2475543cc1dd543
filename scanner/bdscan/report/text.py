"""The report for a person at a terminal."""

import textwrap
from collections.abc import Iterable

from bdscan.report import audits, messages, rows
from bdscan.report.model import Audit, Report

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


def section(title: str, items: Iterable[rows.Row]) -> list[str]:
    lines = [paragraph(text, f"  {label:<15}") for label, text in items]
    return ["", title, *lines] if lines else []


def render(report: Report) -> str:
    lines = [paragraph(messages.headline(report))]
    lines += [paragraph(reason, "  - ") for reason in report.reasons]
    lines += map(paragraph, messages.explanation(report))
    for number, finding in enumerate(report.findings, 1):
        lines += section(f"Finding {number}", rows.of_finding(report, finding))
    lines += section("Scan", rows.of_scan(report))
    if step := messages.next_step(report):
        lines += ["", "What to do next", paragraph(step, "  ")]
    return "\n".join(lines) + "\n"


def render_audit(audit: Audit) -> str:
    columns = "{:<13} {:<13} {:<13} {}".format
    lines = [columns("Verdict", "p-value", "q-value", "Model")]
    for line in audits.lines(audit):
        lines.append(columns(line.verdict, line.p_value, line.q_value, messages.plain(line.model)))
        lines += [paragraph(line.detail, "    ")] if line.detail else []
    if audit.skipped:
        lines += ["", "Skipped", *(paragraph(audits.skipped(f), "  - ") for f in audit.skipped)]
    lines += section("Scans", audits.of_scans(audit))
    return "\n".join([*lines, "", paragraph(audits.counts(audit)), paragraph(audits.ABOUT_Q), ""])
