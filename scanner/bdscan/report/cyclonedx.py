"""CycloneDX 1.6: the model as a component with its hash, and each finding as a vulnerability."""

from typing import Any

from bdscan.report import messages
from bdscan.report.json import dumps
from bdscan.report.model import Finding, Report

_EMBEDDED_MALICIOUS_CODE = 506


def _properties(**values: object) -> list[dict[str, str]]:
    return [{"name": f"bdscan:{k}", "value": str(v)} for k, v in values.items() if v is not None]


def _vulnerability(report: Report, finding: Finding) -> dict[str, Any]:
    item = {
        "id": f"bdscan-backdoor-{finding.target}",
        "source": {"name": "bdscan"},
        "cwes": [_EMBEDDED_MALICIOUS_CODE],
        "description": messages.plain(f"Backdoor: {messages.claim(report, finding)}."),
        "recommendation": messages.NEXT["backdoored"],
        "affects": [{"ref": "model"}],
        "properties": _properties(p_value=finding.p_value, success_rate=finding.success_rate),
    }
    if finding.accepted:
        why = f"Accepted until {finding.accepted.expires}: {finding.accepted.reason}"
        item["analysis"] = {"response": ["will_not_fix"], "detail": why}
    return item


def render(report: Report) -> str:
    reasons = " ".join(report.reasons) or None
    model = {
        "type": "machine-learning-model",
        "bom-ref": "model",
        "name": messages.plain(report.model.path),
        "properties": _properties(verdict=report.verdict, p_value=report.p_value, reasons=reasons),
    }
    hashes = [{"alg": "SHA-256", "content": report.model.sha256}] if report.model.sha256 else []
    tool = {"type": "application", "name": "bdscan", "version": report.bdscan_version}
    return dumps(
        {
            "bomFormat": "CycloneDX",
            "specVersion": "1.6",
            "version": 1,
            "metadata": {"tools": {"components": [tool]}},
            "components": [{**model, "hashes": hashes}],
            "vulnerabilities": [_vulnerability(report, finding) for finding in report.findings],
        }
    )
