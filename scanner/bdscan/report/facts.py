"""What a verdict is about and rests on, as flat properties for SARIF and CycloneDX."""

from bdscan.report import coverage, messages, rows
from bdscan.report.model import Report


def of(report: Report) -> dict[str, str | float]:
    model, seen = report.model, coverage.looked_for(report)
    facts = {
        "verdict": report.verdict,
        "headline": messages.headline(report),
        "p_value": report.p_value,
        "smallest_supported_p_value": report.smallest_supported or None,
        "q_value": report.q_value,
        "reasons": " ".join(report.reasons),
        "notes": " ".join(report.notes),
        "created": report.created and rows.moment(report.created),
        "profile": report.profile_used,
        "version": report.bdscan_version,
        **model.model_dump(include={"file", "weights", "output", "commit"}),
        "alternatives": "; ".join(rows.alternative(report, a) for a in report.alternatives),
        "preprocessing": report.preprocessing and rows.preprocessing(report.preprocessing),
        "settings": "; ".join(rows.settings(report)),
        "confined": rows.confinement(report),
        "looked_for": "; ".join(seen),
        "not_looked_for": "; ".join(coverage.not_looked_for(report)) if seen else None,
    }
    return {
        name: messages.plain(value) if isinstance(value, str) else value
        for name, value in facts.items()
        if value not in (None, "")
    }
