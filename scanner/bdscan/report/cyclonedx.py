"""CycloneDX 1.6: each model as a component with its hash, and each finding as a vulnerability."""

from collections.abc import Iterable
from typing import Any

from bdscan.report import audits, facts, messages, rows
from bdscan.report.json import dumps
from bdscan.report.model import Audit, Finding, Report

_EMBEDDED_MALICIOUS_CODE = 506


def _properties(values: Iterable[tuple[str, object]]) -> list[dict[str, str]]:
    return [
        {"name": f"bdscan:{name}", "value": messages.plain(str(value))}
        for name, value in values
        if value is not None
    ]


def _vulnerability(report: Report, finding: Finding, reference: str) -> dict[str, Any]:
    measured = finding.model_dump(include={"p_value", "success_rate", "strength"})
    item = {
        "id": f"bdscan-backdoor-{finding.target}",
        "source": {"name": "bdscan"},
        "cwes": [_EMBEDDED_MALICIOUS_CODE],
        "description": messages.plain(f"Backdoor: {messages.claim(report, finding)}."),
        "detail": messages.plain(rows.in_words(report, finding)),
        "recommendation": messages.advice(finding),
        "affects": [{"ref": reference}],
        "properties": _properties(measured.items()),
    }
    if finding.accepted:
        why = f"Accepted until {finding.accepted.expires}: {finding.accepted.reason}"
        item["analysis"] = {"response": ["will_not_fix"], "detail": messages.plain(why)}
    return item


def _component(report: Report, reference: str) -> dict[str, Any]:
    model = report.model
    return {
        "type": "machine-learning-model",
        "bom-ref": reference,
        "name": messages.plain(model.path),
        **({"version": model.commit} if model.commit else {}),
        "properties": _properties(facts.of(report).items()),
        "hashes": [{"alg": "SHA-256", "content": model.sha256}] if model.sha256 else [],
    }


def render_audit(audit: Audit) -> str:
    models = {"model" + f"-{i}" * (i > 1): report for i, report in enumerate(audit.models, 1)}
    tool = {"type": "application", "name": "bdscan", "version": audits.made_by(audit.models)}
    metadata: dict[str, Any] = {"tools": {"components": [tool]}}
    if time := audits.finished(audit.models):
        metadata["timestamp"] = rows.moment(time)
    if audit.skipped:
        metadata["properties"] = _properties(("skipped", audits.skipped(f)) for f in audit.skipped)
    return dumps(
        {
            "bomFormat": "CycloneDX",
            "specVersion": "1.6",
            "version": 1,
            "metadata": metadata,
            "components": [_component(report, reference) for reference, report in models.items()],
            "vulnerabilities": [
                _vulnerability(report, finding, reference)
                for reference, report in models.items()
                for finding in report.findings
            ],
        }
    )


def render(report: Report) -> str:
    return render_audit(Audit(models=[report]))
