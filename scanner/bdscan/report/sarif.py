"""SARIF 2.1.0, for code scanning dashboards."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

from bdscan.report import messages
from bdscan.report.json import dumps
from bdscan.report.model import Finding, Report

_SCHEMA = (
    "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json"
)
_RULES = {
    "backdoored": ("error", "A trigger sends images to a class that an attacker chose."),
    "inconclusive": ("warning", "The scan cannot vouch for the model."),
}


def _message(text: str) -> dict[str, str]:
    """In a message, brackets make links and braces make placeholders."""
    text = re.sub(r"([\\\[\]])", r"\\\1", messages.plain(text))
    return {"text": text.replace("{", "{{").replace("}", "}}")}


def _uri(name: str) -> str:
    """Relative where it can be, so that a forge finds the file in the repository."""
    path = Path(name)
    if path.is_absolute() and not path.is_relative_to(Path.cwd()):
        return path.as_uri()
    path = path.relative_to(Path.cwd()) if path.is_absolute() else path
    return quote(path.as_posix(), errors="backslashreplace")


def _result(report: Report, rule: str, text: str, key: object) -> dict[str, Any]:
    place = {"artifactLocation": {"uri": _uri(report.model.path)}, "region": {"startLine": 1}}
    return {
        "ruleId": rule,
        "level": _RULES[rule][0],
        "message": _message(text),
        "locations": [{"physicalLocation": place}],
        "partialFingerprints": {"modelAndTarget/v1": f"{report.model.sha256}:{key}"},
    }


def _found(report: Report, finding: Finding) -> dict[str, Any]:
    text = (
        f"Backdoor: {messages.claim(report, finding)}, on {finding.success_rate:.0%} of unused"
        f" images (p-value {messages.p_value(finding.p_value)})."
        f" Trigger: {messages.looks(finding)}."
    )
    result = _result(report, "backdoored", text, finding.target)
    kept = {"detector", "target", "sources", "p_value", "success_rate", "nodes"}
    result["properties"] = finding.model_dump(include=kept)
    if finding.accepted:
        why = f"Until {finding.accepted.expires}: {finding.accepted.reason}"
        result["suppressions"] = [{"kind": "external", "status": "accepted", "justification": why}]
    return result


def render(report: Report) -> str:
    rules = [
        {
            "id": name,
            "shortDescription": {"text": text},
            "fullDescription": {"text": text},
            "help": {"text": messages.NEXT[name]},
            "defaultConfiguration": {"level": level},
            "properties": {"tags": ["security"]},
        }
        for name, (level, text) in _RULES.items()
    ]
    invocation: dict[str, Any] = {"executionSuccessful": report.verdict != "error"}
    artifact: dict[str, Any] = {"location": {"uri": _uri(report.model.path)}}
    if report.model.sha256:
        artifact["hashes"] = {"sha-256": report.model.sha256}
    run = {
        "tool": {"driver": {"name": "bdscan", "version": report.bdscan_version, "rules": rules}},
        "invocations": [invocation],
        "artifacts": [artifact],
        "properties": {"verdict": report.verdict, "p_value": report.p_value},
    }
    if report.verdict == "error":  # an empty list of results would say that nothing is wrong
        told = [{"level": "error", "message": _message(reason)} for reason in report.reasons]
        invocation["toolExecutionNotifications"] = told
    else:
        run["results"] = [
            *(_found(report, finding) for finding in report.findings),
            *(_result(report, "inconclusive", r, f"r{i}") for i, r in enumerate(report.reasons)),
        ]
    return dumps({"$schema": _SCHEMA, "version": "2.1.0", "runs": [run]})
