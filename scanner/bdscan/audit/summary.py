"""An audit's outputs: summary.json, summary.csv, an HTML index with a page a model, and a table."""

import csv
import hashlib
import io
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

from bdscan.audit.run import Result
from bdscan.gate.policy import Policy
from bdscan.inference.discovery import q_values
from bdscan.report import html, messages, page, text
from bdscan.report.model import SCHEMA_VERSION, Report
from bdscan.support import files

FILES = ("summary.json", "summary.csv", "index.html")
_RANKS = ("backdoored", "error", "inconclusive", "clean")
_ABOUT_Q = (
    "Among many clean models, some are accused by chance. Of the models with a q-value up to q,"
    " about the share q are such false alarms."
)


@dataclass(frozen=True)
class Row:
    model: str
    verdict: str
    p_value: float | None
    q_value: float | None
    target: int | None
    exit_code: int
    sha256: str | None
    seconds: float
    detail: str
    page: str


def _row(report: Report, result: Result) -> Row:
    first = next(iter(report.findings), None)
    detail = messages.claim(report, first) if first else next(iter(report.reasons), "")
    stem = re.sub(r"[^A-Za-z0-9_-]+", "-", Path(report.model.path).stem)[:60]
    mark = hashlib.sha256(ascii((report.model.path, str(result.entry.images))).encode())
    mark.update(result.file.name.encode())
    return Row(
        report.model.path,
        report.verdict,
        report.p_value,
        report.q_value,
        first.target if first else None,
        report.exit_code,
        report.model.sha256,
        report.cost.seconds,
        detail + " (accepted)" * bool(first and first.accepted),
        f"reports/{stem}-{mark.hexdigest()[:10]}.html",
    )


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if not isinstance(value, str):
        return value
    return re.sub(r"^(?=\s*[=+\-@])", "'", messages.plain(value))


def _csv(rows: Sequence[Row]) -> bytes:
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(field.name for field in fields(Row))
    writer.writerows(map(_cell, vars(row).values()) for row in rows)
    return file.getvalue().encode()


def _counts(rows: Sequence[Row]) -> str:
    counts = Counter(row.verdict for row in rows)
    parts = ", ".join(f"{counts[verdict]} {verdict}" for verdict in _RANKS if counts[verdict])
    return f"{len(rows)} model{'s' * (len(rows) != 1)}: {parts}."


def write(results: Sequence[Result], policy: Policy, output: Path) -> list[Row]:
    """Returns the rows, the most suspicious first."""
    ranked = sorted(results, key=lambda r: (_RANKS.index(r.verdict), r.p_value or 0))
    rows: list[Row] = []

    def summary() -> Iterator[bytes]:
        yield f'{{"schema_version": {SCHEMA_VERSION}, "models": [\n'.encode()
        for result, q in zip(ranked, q_values([r.p_value for r in ranked]), strict=True):
            report = policy.applied(result.report()).model_copy(update={"q_value": q})
            yield b",\n" * bool(rows) + json.dumps(report.model_dump(mode="json")).encode()
            rows.append(_row(report, result))
            files.write(output / rows[-1].page, html.render(report).encode())
        yield b"\n]}\n"

    files.write(output / "summary.json", summary())
    files.write(output / "summary.csv", _csv(rows))
    index = page.template("index.html").render(rows=rows, counts=_counts(rows), about_q=_ABOUT_Q)
    files.write(output / "index.html", index.encode())
    return rows


def table(rows: Sequence[Row]) -> str:
    lines = [f"{'Verdict':<13} {'p-value':<8} {'q-value':<8} Model"]
    for row in rows:
        p, q = messages.p_value(row.p_value), messages.p_value(row.q_value)
        lines.append(f"{row.verdict:<13} {p:<8} {q:<8} {messages.plain(row.model)}")
        lines += [text.paragraph(row.detail, " " * 34)] if row.detail else []
    return "\n".join([*lines, "", _counts(rows), text.paragraph(_ABOUT_Q), ""])


def exit_code(rows: Sequence[Row], policy: Policy) -> int:
    return min({policy.exit_code(row.exit_code) for row in rows} - {0}, default=0)
