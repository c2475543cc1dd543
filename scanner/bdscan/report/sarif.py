"""SARIF 2.1.0, within the rules of GitHub's code scanning."""

import contextlib
import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

from bdscan.report import audits, facts, messages, rows
from bdscan.report.json import dumps
from bdscan.report.model import Audit, Finding, Report

_SCHEMA = (
    "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json"
)
_MEND = "Mend the cause that the alert names, and scan again. Until then the model is unchecked."
_RULES = {
    "backdoored": (
        "error",
        "A trigger sends images to a class that an attacker chose.",
        f"On strong evidence: {messages.NEXT['backdoored']} On borderline evidence:"
        f" {messages.NEXT['borderline']}",
    ),
    "inconclusive": ("warning", "The scan cannot vouch for the model.", _MEND),
    # Without a result of its own, a model that broke would look like one that was mended.
    "error": ("error", "The model could not be scanned.", _MEND),
    "weakened": (
        "warning",
        "Settings that were found, and not named, weakened the scan.",
        "If the settings are yours, name them with --config. If not, scan with --no-config.",
    ),
}
_LEVELS = ("error", "warning", "note")
_MOST_RESULTS = 25_000  # GitHub rejects a run with more
_WHOLE_FILE = {"startLine": 1, "startColumn": 1, "endLine": 1, "endColumn": 2}


def _message(text: str) -> dict[str, str]:
    """In a message, brackets make links and braces make placeholders."""
    text = re.sub(r"([\\\[\]])", r"\\\1", messages.plain(text))
    return {"text": text.replace("{", "{{").replace("}", "}}")}


def _uri(name: str) -> str:
    """Relative where it can be, and past links, so that a forge finds it in the repository."""
    here, path = Path.cwd(), Path(os.path.normpath(Path.cwd() / name))
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        path = path.resolve() if path.resolve().is_relative_to(here) else path
    if path.is_relative_to(here):
        return quote(path.relative_to(here).as_posix(), errors="backslashreplace")
    rest = quote(path.as_posix(), safe="/:", errors="backslashreplace")
    return f"file://{'/' * (not rest.startswith('/'))}{rest}"


def _place(name: str) -> list[dict[str, Any]]:
    return [{"physicalLocation": {"artifactLocation": {"uri": _uri(name)}, "region": _WHOLE_FILE}}]


def _result(report: Report, rule: str, text: str, key: object) -> dict[str, Any]:
    """GitHub knows an alert by its line's hash, so new weights must not inherit a dismissal."""
    model = report.model
    identity = ascii((model.sha256 or model.path, messages.part(model), rule, key))
    about = f" This is about {messages.part(model)}." * bool(report.alternatives)
    return {
        "ruleId": rule,
        "level": _RULES[rule][0],
        "message": _message(text + about),
        "locations": _place(model.path),
        "partialFingerprints": {
            "primaryLocationLineHash": hashlib.sha256(identity.encode()).hexdigest()[:16],
            "modelAndTarget/v1": f"{model.sha256}:{key}",
        },
    }


def _found(report: Report, finding: Finding) -> dict[str, Any]:
    kind = "Possible backdoor" if finding.strength == "borderline" else "Backdoor"
    text = f"{kind}: {messages.claim(report, finding)}. {rows.in_words(report, finding)}"
    why = finding.accepted and f"until {finding.accepted.expires}: {finding.accepted.reason}"
    result = _result(report, "backdoored", text + f" Accepted {why}" * bool(why), finding.target)
    kept = {"detector", "target", "sources", "p_value", "success_rate", "nodes", "strength"}
    result["properties"] = finding.model_dump(include=kept, exclude_none=True)
    if why:
        suppression = {"kind": "external", "status": "accepted", "justification": f"Accepted {why}"}
        result |= {"suppressions": [suppression], "level": "note"}  # GitHub reads only the level
    return result


def _results(report: Report) -> Iterator[dict[str, Any]]:
    yield from (_found(report, finding) for finding in report.findings)
    rule = "error" if report.verdict == "error" else "inconclusive"
    unexplained = report.verdict == rule and not report.reasons
    for reason in [messages.headline(report)] if unexplained else report.reasons:
        # A doubt stays the same alert when only its figures move.
        cause = hashlib.sha256(ascii(re.sub(r"[\d.]+", "", reason)).encode()).hexdigest()[:8]
        yield _result(report, rule, reason, cause)
    if weakening := messages.weakening(report):
        yield _result(report, "weakened", weakening, "settings")


def _numbered(results: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Results that would share a hash in one file are counted apart, as GitHub's own are."""
    seen: Counter[tuple[str, str]] = Counter()
    for result in results:
        prints = result["partialFingerprints"]
        key = (str(result["locations"]), prints["primaryLocationLineHash"])
        seen[key] += 1
        prints["primaryLocationLineHash"] += f":{seen[key]}"
    return results


def _invocation(audit: Audit, left_out: int) -> dict[str, Any]:
    broken = [report for report in audit.models if report.verdict == "error"]
    told = [("error", " ".join(r.reasons) or "It failed.", r.model.path) for r in broken]
    told += [("note", f"Skipped {audits.skipped(file)}", file.path) for file in audit.skipped]
    told += [("warning", f"{left_out} more results are in summary.json.", ".")] * (left_out > 0)
    time = audits.finished(audit.models)
    return {
        # GitHub drops every result of a run that was not successful.
        "executionSuccessful": len(broken) < len(audit.models),
        **({"endTimeUtc": rows.moment(time)} if time else {}),
        "toolExecutionNotifications": [
            {"level": level, "message": _message(text), "locations": _place(path)}
            for level, text, path in told
        ],
    }


def _artifact(report: Report) -> dict[str, Any]:
    hashes = {"hashes": {"sha-256": report.model.sha256}} if report.model.sha256 else {}
    return {"location": {"uri": _uri(report.model.path)}, **hashes, "properties": facts.of(report)}


def _log(audit: Audit, properties: dict[str, Any]) -> str:
    rules = [
        {
            "id": name,
            "name": name.capitalize(),
            "shortDescription": {"text": text},
            "fullDescription": {"text": text},
            "help": {"text": advice},
            "defaultConfiguration": {"level": level},
            "properties": {"tags": ["security"]},
        }
        for name, (level, text, advice) in _RULES.items()
    ]
    results = _numbered([result for report in audit.models for result in _results(report)])
    results.sort(key=lambda result: _LEVELS.index(result["level"]))
    driver = {"name": "bdscan", "version": audits.made_by(audit.models), "rules": rules}
    run = {
        "tool": {"driver": driver},
        "invocations": [_invocation(audit, len(results) - _MOST_RESULTS)],
        # The schema allows no artifact twice, and a manifest can name a model twice.
        "artifacts": list({str(item): item for item in map(_artifact, audit.models)}.values()),
        "results": results[:_MOST_RESULTS],
        "properties": properties,
    }
    return dumps({"$schema": _SCHEMA, "version": "2.1.0", "runs": [run]})


def render(report: Report) -> str:
    return _log(Audit(models=[report]), {"verdict": report.verdict, "p_value": report.p_value})


def render_audit(audit: Audit) -> str:
    return _log(audit, {"summary": messages.plain(audits.counts(audit))})
