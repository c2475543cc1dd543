"""The report as a comment on a pull request."""

import re
from collections.abc import Iterable

from bdscan.report import messages
from bdscan.report.model import Report

_ROWS = 60  # a comment on GitHub holds 65,536 characters


def _text(text: str) -> str:
    """No markup, link, mention or table cell can come out of it."""
    text = re.sub(r"([\\`*_\[\]|~$!])", r"\\\1", messages.plain(text))
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    # Forges link these even when they are escaped, but not across a word joiner.
    return re.sub(r"(@|#(?=\d)|:(?=\S)|www(?=\.))", r"\1&#8288;", text, flags=re.IGNORECASE)


def _table(rows: Iterable[messages.Row]) -> list[str]:
    lines = [f"| {label and f'**{label}**'} | {_text(text)} |" for label, text in rows]
    if len(lines) > _ROWS:
        lines[_ROWS - 5 : -5] = [f"| | and {len(lines) - _ROWS} more rows |"]
    return ["| | |", "| --- | --- |", *lines, ""]


def render(report: Report) -> str:
    lines = [f"## bdscan: {_text(report.model.path)}", ""]
    lines += [f"**{_text(messages.headline(report))}**", ""]
    lines += [f"{_text(text)}\n" for text in messages.explanation(report)]
    lines += [f"- Reason: {_text(reason)}\n" for reason in report.reasons]
    for number, finding in enumerate(report.findings, 1):
        lines += [f"### Finding {number}", "", *_table(messages.finding_rows(report, finding))]
    if report.images:
        lines += ["<details><summary>Scan</summary>", "", *_table(messages.scan_rows(report))]
        lines += ["</details>", ""]
    if report.verdict in messages.NEXT:
        lines += [f"**What to do next.** {messages.NEXT[report.verdict]}", ""]
    return "\n".join(lines)
