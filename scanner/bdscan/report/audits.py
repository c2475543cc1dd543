"""What every summary of many models says."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime
from importlib.metadata import version
from typing import NamedTuple

from bdscan.inference.discovery import q_values
from bdscan.report import coverage, messages, rows
from bdscan.report.model import Audit, Report, Skipped, Verdict

RANKS: tuple[Verdict, ...] = ("backdoored", "error", "inconclusive", "clean")
ABOUT_Q = (
    "Scan enough clean models and some are accused by chance. The q-value allows for that: if you"
    " reject every model with a q-value up to 0.1, expect about one in ten of them to be clean."
)
_LISTED = 15  # a manifest can give every model settings of its own


class Line(NamedTuple):
    model: str
    verdict: Verdict
    p_value: str
    q_value: str
    detail: str


def detail(report: Report) -> str:
    """What a table says of a model beside its verdict."""
    said = report.reasons[:1]
    if first := messages.leading(report):
        marks = [first.strength and f"{first.strength} evidence", first.accepted and "accepted"]
        claim = messages.claim(report, first) + "".join(f" ({m})" for m in marks if m)
        said = [f"{claim[0].upper()}{claim[1:]}."]
    if report.alternatives and (scanned := messages.part(report.model)):
        said.append(f"It holds alternatives; this is about {scanned}.")
    return " ".join(filter(None, [*said, messages.weakening(report)]))


def lines(audit: Audit) -> Iterator[Line]:
    """A q-value that rests on an extrapolated p-value is shown as the bound that does not."""
    bounds = q_values([r.p_value and max(r.p_value, r.smallest_supported) for r in audit.models])
    for report, bound in zip(audit.models, bounds, strict=True):
        p, q = messages.p_value(report.p_value, report.smallest_supported), report.q_value
        extrapolated = 0 < (report.p_value or 0) < report.smallest_supported
        shown = messages.below(bound) if q and bound and extrapolated else messages.p_value(q)
        p, shown = ("not needed",) * 2 if messages.is_wired(report) else (p, shown)
        yield Line(report.model.path, report.verdict, p, shown, detail(report))


def counts(audit: Audit) -> str:
    found = Counter(report.verdict for report in audit.models)
    parts = ", ".join(f"{found[verdict]} {verdict}" for verdict in RANKS if found[verdict])
    sentences = [messages.counted(len(audit.models), "model") + f": {parts}" * bool(parts) + "."]
    if audit.skipped:
        sentences.append(f"{messages.counted(len(audit.skipped), 'file')} skipped.")
    weakenings = dict.fromkeys(filter(None, map(messages.weakening, audit.models)))
    return " ".join([*sentences, *list(weakenings)[:1]])


def skipped(file: Skipped) -> str:
    return f"{file.path}: {file.reason}"


def finished(reports: Sequence[Report]) -> datetime | None:
    return max((r.created.astimezone() for r in reports if r.created), default=None)


def made_by(reports: Sequence[Report]) -> str:
    return reports[0].bdscan_version if reports else version("bdscan")


def of_scans(audit: Audit) -> Iterator[rows.Row]:
    """What the scans have in common. A row that holds for only some says for how many."""
    shared: Counter[rows.Row] = Counter()
    scanned = [report for report in audit.models if report.verdict != "error"] or audit.models
    for report in scanned:
        shared.update(("Settings", text) for text in rows.settings(report))
        shared.update([("Profile", report.profile_used or "")])
        shared.update([("Confined", rows.confinement(report) or "")])
        if seen := coverage.looked_for(report):
            shared.update(("Looked for", text) for text in seen)
            shared.update(("Not looked for", text) for text in coverage.not_looked_for(report))
    for label in ("Looked for", "Not looked for", "Profile", "Settings", "Confined"):
        texts = [
            text + f" ({messages.counted(count, 'model')})" * (count < len(scanned))
            for (own, text), count in shared.most_common()
            if own == label and text
        ]
        more = [f"and {len(texts) - _LISTED} more, each in its model's report"]
        yield from rows.under(label, texts[:_LISTED] + more * (len(texts) > _LISTED))
    time = finished(audit.models)
    yield "Run", f"bdscan {made_by(audit.models)}" + (f", {rows.minute(time)}" if time else "")
