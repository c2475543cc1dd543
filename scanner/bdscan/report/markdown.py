"""The report as a comment on a pull request."""

import re
from collections.abc import Iterable, Sequence
from itertools import accumulate

from bdscan.report import audits, messages, rows
from bdscan.report.model import Audit, Report

# A comment on GitHub holds 65,536 characters, which these parts share.
_MODELS, _FINDINGS, _TABLE = 40_000, 30_000, 10_000


def _text(text: str) -> str:
    """No markup, link, mention or table cell can come out of it."""
    text = re.sub(r"([\\`*_\[\]|~$!])", r"\\\1", messages.plain(text))
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # Forges link these even when they are escaped, but not across a word joiner.
    return re.sub(r"(@|#(?=\d)|:(?=\S)|www(?=\.))", r"\1&#8288;", text, flags=re.IGNORECASE)


def _within(room: int, parts: Sequence[str], rest: str) -> list[str]:
    """As many as fit, and then `rest` with the number of the others."""
    fit = sum(end <= room for end in accumulate(len(part) + 1 for part in parts))
    return [*parts[:fit], *[rest.format(len(parts) - fit)] * (fit < len(parts))]


def _table(items: Iterable[rows.Row]) -> list[str]:
    lines = [f"| {label and f'**{label}**'} | {_text(text)} |" for label, text in items]
    return ["| | |", "| --- | --- |", *_within(_TABLE, lines, "| | and {} more rows |"), ""]


def _folded(title: str, lines: list[str]) -> list[str]:
    return [f"<details><summary>{title}</summary>", "", *lines, "</details>", ""]


def render(report: Report) -> str:
    lines = [f"## bdscan: {_text(report.model.path)}", ""]
    lines += [f"**{_text(messages.headline(report))}**", ""]
    reasons = [f"- Reason: {_text(reason)}\n" for reason in report.reasons]
    lines += _within(_TABLE, reasons, "- And {} more reasons\n")
    lines += [f"{_text(text)}\n" for text in messages.explanation(report)]
    findings = [
        "\n".join([f"### Finding {number}", "", *_table(rows.of_finding(report, finding))])
        for number, finding in enumerate(report.findings, 1)
    ]
    lines += _within(_FINDINGS, findings, "The JSON report has {} more findings.\n")
    lines += _folded("Scan", _table(rows.of_scan(report)))
    if step := messages.next_step(report):
        lines += [f"**What to do next.** {step}", ""]
    return "\n".join(lines)


def render_audit(audit: Audit) -> str:
    lines = ["## bdscan audit", "", f"**{_text(audits.counts(audit))}**", ""]
    lines += ["| Model | Verdict | p-value | q-value | Detail |", "| --- " * 5 + "|"]
    models = [f"| {' | '.join(map(_text, line))} |" for line in audits.lines(audit)]
    lines += [*_within(_MODELS, models, "| and {} more in summary.json | | | | |"), ""]
    lines += [audits.ABOUT_Q, ""]
    if audit.skipped:
        files = [f"| {_text(file.path)} | {_text(file.reason)} |" for file in audit.skipped]
        listed = _within(_TABLE, files, "| and {} more in summary.json | |")
        lines += _folded("Skipped", ["| File | Reason |", "| --- | --- |", *listed, ""])
    return "\n".join(lines + _folded("Scans", _table(audits.of_scans(audit))))
