"""Every format is valid for every verdict, and names stay text in it."""

import json
import shlex
from pathlib import Path
from xml.etree import ElementTree

import jsonschema
import pytest
from cyclonedx.schema import SchemaVersion
from cyclonedx.validation.json import JsonStrictValidator
from markdown_it import MarkdownIt

from bdscan import Report
from bdscan.cli.output import FORMATS
from bdscan.report import commands, pictures
from tests.report import built
from tests.report.conftest import render

SCHEMA = Path(__file__).parents[2] / "docs" / "report.schema.json"


def test_the_published_schema_is_current(bdscan_cli):
    published, current = json.loads(SCHEMA.read_text()), json.loads(bdscan_cli("schema")[1])
    assert published["properties"].keys() == current["properties"].keys()
    for name, record in current["$defs"].items():
        assert published["$defs"][name]["properties"].keys() == record["properties"].keys()


def test_json_fits_the_schema_and_survives_a_round_trip(report):
    content = json.loads(text := render("json", report))
    jsonschema.validate(content, json.loads(SCHEMA.read_text()))
    assert render("json", Report.model_validate(content)) == text
    assert text.isascii()


def test_cyclonedx_fits_its_official_schema(report):
    text = render("cyclonedx", report)
    assert JsonStrictValidator(SchemaVersion.V1_6).validate_str(text) is None
    assert (report.model.sha256 or "") in text
    assert len(json.loads(text)["vulnerabilities"]) == len(report.findings)


def test_cyclonedx_ties_each_finding_of_an_audit_to_its_model(hostile_audit):
    text = render("cyclonedx", hostile_audit)
    assert JsonStrictValidator(SchemaVersion.V1_6).validate_str(text) is None
    content = json.loads(text)
    names = {component["bom-ref"]: component["name"] for component in content["components"]}
    assert len(names) == len(hostile_audit.models)
    affected = [names[item["affects"][0]["ref"]] for item in content["vulnerabilities"]]
    assert affected[2:] == ["zoo/bad.onnx"] * 2


def test_junit_passes_only_what_exits_0(report):
    [[[body]]] = ElementTree.fromstring(render("junit", report))
    assert body.tag == {0: "system-out", 1: "failure"}.get(report.exit_code, "error")
    assert len(body) == 0


def test_junit_has_one_case_a_model(hostile_audit):
    [suite] = root = ElementTree.fromstring(render("junit", hostile_audit))
    cases = suite.findall("testcase")
    assert len({case.get("name") for case in cases}) == len(hostile_audit.models)
    assert [body.tag for [body] in cases] == [*["failure"] * 3, "error", "error", "system-out"]
    for element in (root, suite):
        assert [element.get(name) for name in ("tests", "failures", "errors")] == ["6", "3", "2"]


def test_markdown_makes_no_markup_of_names(hostile, hostile_audit):
    for content in (hostile, hostile_audit):
        page = MarkdownIt("commonmark").enable("table").render(render("markdown", content))
        for markup in ("<script", "<img", "<a ", "<code", "<h1", "<strong>y", "@e", "://"):
            assert markup not in page
        assert "&lt;script&gt;alert(1)" in page
        assert page.count("=1+1") == page.count("=1+1 | `x`") > 0


@pytest.mark.parametrize("form", FORMATS)
def test_no_control_character_reaches_a_reader(hostile, hostile_audit, form):
    assert not set(render(form, hostile) + render(form, hostile_audit)) & set("\x1b\0\u202e\ud800")


@pytest.mark.parametrize("form", FORMATS)
def test_a_brief_report_loses_nothing_that_a_summary_shows(form):
    whole = built.changed(built.audit(), models=[built.detailed()])
    brief = built.changed(whole, models=[built.detailed().brief()])
    assert (render(form, brief) == render(form, whole)) == (form != "json")


def test_the_commands_in_the_report_run_as_written(bdscan_cli, planted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = ["--mean", "0", "--seed", "3", "--classes", "0,1,2,4", "--format", "json"]
    first = json.loads(
        bdscan_cli("check", planted.backdoored, "--images", planted.images, *flags)[1]
    )
    report = Report(**first)
    check, repair, guard = (shlex.split(command)[1:] for _, command in commands.offered(report))
    assert bdscan_cli(*check)[0] == 1
    assert json.loads(Path("report.json").read_text())["findings"] == first["findings"]
    assert bdscan_cli(*repair)[0] != 2
    assert Path("repaired.onnx").exists()
    [finding] = report.findings
    stamped = finding.trigger.apply(pictures.decoded(finding.examples[0]))
    Path("incoming").mkdir()
    Path("incoming/a.png").write_bytes(pictures.png(stamped))
    assert "of 1 images flagged" in bdscan_cli(*guard)[1]


def test_one_scan_writes_several_and_a_saved_one_renders_the_same(bdscan_cli, planted, tmp_path):
    names = ["r.txt", "r.json", "r.sarif", "r.xml", "r.md", "r.html", "r.cdx.json"]
    outputs = [item for name in names for item in ("--output", tmp_path / name)]
    assert bdscan_cli("check", planted.backdoored, "--images", planted.images, *outputs)[0] == 1
    for form, name in zip(FORMATS, names, strict=True):
        again = bdscan_cli("report", tmp_path / "r.json", "--format", form)
        assert again == (0, (tmp_path / name).read_text(), "")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[]", "not the JSON report"),
        ("[" * 100_000, "not the JSON report"),
        ('{"schema_version": 99}', "Upgrade bdscan"),
        ('{"schema_version": 1, "verdict": "fine"}', "damaged at `verdict`"),
    ],
    ids=["list", "deep", "newer", "damaged"],
)
def test_what_is_no_report_gets_its_cause(bdscan_cli, tmp_path, content, message):
    (tmp_path / "r.json").write_text(content)
    code, out, err = bdscan_cli("report", tmp_path / "r.json")
    assert (code, out) == (2, "")
    assert message in err
