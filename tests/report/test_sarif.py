"""SARIF fits its official schema and the rules that GitHub documents for code scanning."""

import json
import re
from pathlib import Path
from urllib.parse import urlsplit

import jsonschema
import pytest

from bdscan import Report
from bdscan.report import sarif
from bdscan.report.model import Audit
from tests.report import built
from tests.report.built import changed
from tests.report.conftest import render

SCHEMA = Path(__file__).parents[2] / "build/sarif-schema.json"


def run_of(content):
    """The log's only run, once it has met GitHub's rules."""
    log = json.loads(render("sarif", content))
    assert log["$schema"] and log["version"] == "2.1.0"
    [run] = log["runs"]
    rules = {rule["id"]: rule for rule in run["tool"]["driver"]["rules"]}
    for rule in rules.values():
        for name in ("shortDescription", "fullDescription", "help"):
            assert 0 < len(rule[name]["text"]) <= 1024
    alerts = set()
    for result in run["results"]:
        assert result["ruleId"] in rules and result["message"]["text"]
        [place] = (location["physicalLocation"] for location in result["locations"])
        uri = place["artifactLocation"]["uri"]
        assert uri and urlsplit(uri).scheme in ("", "file")
        assert place["region"].keys() == {"startLine", "startColumn", "endLine", "endColumn"}
        alerts.add((uri, result["partialFingerprints"]["primaryLocationLineHash"]))
    assert len(alerts) == len(run["results"])
    return run


def fingerprints(report):
    return [r["partialFingerprints"]["primaryLocationLineHash"] for r in run_of(report)["results"]]


def test_it_fits_the_official_schema(report, hostile_audit):
    if not SCHEMA.exists():
        pytest.skip("run `make build/sarif-schema.json`, which needs npm")
    validator = jsonschema.Draft7Validator(json.loads(SCHEMA.read_text()))
    validator.validate(json.loads(render("sarif", report)))
    audit = changed(hostile_audit, models=[report, *hostile_audit.models])
    validator.validate(json.loads(render("sarif", audit)))


def test_only_a_clean_model_has_no_results(report):
    run = run_of(report)
    assert run["invocations"][0]["executionSuccessful"] == (report.verdict != "error")
    assert {r["ruleId"] for r in run["results"]} - {"weakened"} == {report.verdict} - {"clean"}


def test_one_corrupt_file_is_an_alert_and_does_not_void_an_audit():
    run = run_of(built.audit())
    assert [r["ruleId"] for r in run["results"]] == [*["backdoored"] * 2, "error", "inconclusive"]
    [invocation] = run["invocations"]
    assert invocation["executionSuccessful"]
    assert [n["level"] for n in invocation["toolExecutionNotifications"]] == ["error", "note"]
    assert len(run["artifacts"]) == 4


def test_a_model_that_is_named_twice_keeps_both_results(hostile_audit):
    assert sum(r["ruleId"] == "backdoored" for r in run_of(hostile_audit)["results"]) == 4


def test_an_alert_follows_the_weights_and_not_the_figures():
    first = built.report(built.finding(), reasons=["Only 7 images of 0.5 are right."])
    again = built.report(built.finding(p_value=0.01), reasons=["Only 12 images of 1 are right."])
    assert fingerprints(first) == fingerprints(again)
    assert all(re.fullmatch(r"[0-9a-f]{16}:1", text) for text in fingerprints(first))
    for change in ({"sha256": "cd" * 32}, {"weights": "ema"}):
        other = changed(first, model=changed(first.model, **change))
        assert not set(fingerprints(first)) & set(fingerprints(other))
    assert fingerprints(changed(first, reasons=["No gradient."]))[1] != fingerprints(first)[1]


def test_an_accepted_finding_is_a_note_since_github_ignores_suppressions():
    [result] = run_of(built.BUILT["accepted"]())["results"]
    assert (result["level"], result["suppressions"][0]["status"]) == ("note", "accepted")
    assert "Our watermark" in result["message"]["text"]


def test_a_clean_verdict_under_weakened_settings_is_an_alert():
    [result] = run_of(built.report(settings_origin=built.WEAKENED))["results"]
    assert "vendor/bdscan.toml" in result["message"]["text"]


def test_locations_are_files_of_the_repository(tmp_path, monkeypatch):
    (repository := tmp_path / "repository").mkdir()
    monkeypatch.chdir(repository)
    Path("latest.onnx").symlink_to("v 2.onnx")
    expected = {
        "latest.onnx": "v%202.onnx",
        str(repository / "a" / ".." / "b.onnx"): "b.onnx",
        "../c.onnx": (tmp_path / "c.onnx").as_uri(),
        "hf://owner/name": "hf%3A/owner/name",
    }
    for name, uri in expected.items():
        [artifact] = run_of(Report.failed(name, "It broke."))["artifacts"]
        assert artifact["location"]["uri"] == uri


def test_beyond_the_limit_the_mildest_results_are_left_out_and_counted(monkeypatch):
    monkeypatch.setattr(sarif, "_MOST_RESULTS", 3)
    run = run_of(Audit(models=built.audit().models[::-1]))
    assert [result["level"] for result in run["results"]] == ["error"] * 3
    assert "1 more" in run["invocations"][0]["toolExecutionNotifications"][-1]["message"]["text"]
