"""An audit's outputs: summary.json, summary.csv, an HTML index with a page a model, and more."""

import csv
import hashlib
import io
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from importlib import import_module
from pathlib import Path

from bdscan.audit import folder
from bdscan.audit.run import Result
from bdscan.gate.policy import Policy
from bdscan.inference.discovery import q_values
from bdscan.report import audits, html, messages
from bdscan.report.model import SCHEMA_VERSION, Audit, Report, Skipped
from bdscan.support import files

_RANKS = ("backdoored", "error", "inconclusive", "clean")


@dataclass(frozen=True)
class _Row:
    model: str
    verdict: str
    p_value: float | None = None
    q_value: float | None = None
    target: int | None = None
    exit_code: int | None = None
    sha256: str | None = None
    seconds: float | None = None
    detail: str = ""
    page: str = ""
    settings: str = ""

    @classmethod
    def of(cls, report: Report, page: str) -> "_Row":
        changed = report.settings_origin.changed if report.settings_origin else {}
        return cls(
            report.model.path,
            report.verdict,
            report.p_value,
            report.q_value,
            report.findings[0].target if report.findings else None,
            report.exit_code,
            report.model.sha256,
            report.cost.seconds,
            audits.detail(report),
            page,
            "; ".join(f"{name} = {value}" for name, value in changed.items()),
        )


def _page(result: Result) -> str:
    entry = result.entry
    stem = re.sub(r"[^A-Za-z0-9_-]+", "-", Path(entry.model).stem)[:60]
    mark = hashlib.sha256(ascii((entry.model, str(entry.images), result.file.name)).encode())
    return f"{folder.PAGES}/{stem}-{mark.hexdigest()[:10]}.html"


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    if not isinstance(value, str):
        return value
    return re.sub(r"^(?=\s*[=+\-@])", "'", messages.plain(value))


def _csv(audit: Audit, pages: Sequence[str]) -> str:
    rows = [_Row.of(report, page) for report, page in zip(audit.models, pages, strict=True)]
    rows += [_Row(item.path, "skipped", detail=item.reason) for item in audit.skipped]
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(field.name for field in fields(_Row))
    writer.writerows(map(_cell, vars(row).values()) for row in rows)
    return file.getvalue()


def write(
    results: Sequence[Result],
    skipped: list[Skipped],
    policy: Policy,
    output: Path,
    forms: Iterable[str] = (),
) -> Audit:
    """Returns the reports in brief, the most suspicious first."""
    ranked = sorted(results, key=lambda r: (_RANKS.index(r.verdict), r.p_value or 0))
    pages = [_page(result) for result in ranked]
    briefs: list[Report] = []

    def save(name: str, text: str) -> None:
        files.write(output / name, text.encode("utf-8", "backslashreplace"))

    def summary() -> Iterator[bytes]:
        yield f'{{"schema_version": {SCHEMA_VERSION}, "models": [\n'.encode()
        qs = q_values([result.p_value for result in ranked])
        for result, page, q in zip(ranked, pages, qs, strict=True):
            report = policy.applied(result.report()).model_copy(update={"q_value": q})
            yield b",\n" * bool(briefs) + json.dumps(report.model_dump(mode="json")).encode()
            briefs.append(report.brief())
            save(page, html.render(report, index=f"../{folder.INDEX}"))
        yield f'\n], "skipped": {json.dumps([dict(item) for item in skipped])}}}\n'.encode()

    files.write(output / folder.SUMMARY, summary())
    audit = Audit(models=briefs, skipped=skipped)
    save(folder.TABLE, _csv(audit, pages))
    save(folder.INDEX, html.render_audit(audit, pages))
    for form in folder.BY_FORMAT.keys() & set(forms):
        save(folder.BY_FORMAT[form], import_module(f"bdscan.report.{form}").render_audit(audit))
    return audit


def exit_code(audit: Audit, withheld: int, policy: Policy) -> int:
    """An audit cannot vouch for a folder whose own manifest withholds models from it."""
    codes = [report.exit_code for report in audit.models] + [3] * bool(withheld)
    return min({policy.exit_code(code) for code in codes} - {0}, default=0)
