"""Every format is valid for every verdict, and names stay text in it."""

import json
import shlex
from importlib import import_module
from pathlib import Path
from xml.etree import ElementTree

import jsonschema
import pytest
from cyclonedx.schema import SchemaVersion
from cyclonedx.validation.json import JsonStrictValidator
from markdown_it import MarkdownIt

from bdscan import Report
from bdscan.cli.output import FORMATS
from bdscan.report import messages
from tests.planted import TARGET

HERE = Path(__file__).parent
SCHEMA = HERE.parents[1] / "docs" / "report.schema.json"


def render(form, report):
    return import_module(f"bdscan.report.{form}").render(report)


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


def test_sarif_fits_its_official_schema(report):
    if not (path := HERE.parents[1] / "build/sarif-schema.json").exists():
        pytest.skip("run `make build/sarif-schema.json`, which needs npm")
    content = json.loads(render("sarif", report))
    jsonschema.validate(content, json.loads(path.read_text()))
    [run] = content["runs"]
    assert run["invocations"][0]["executionSuccessful"] == (report.verdict != "error")
    assert {r["ruleId"] for r in run.get("results", [])} == {report.verdict} - {"clean", "error"}


def test_cyclonedx_fits_its_official_schema(report):
    text = render("cyclonedx", report)
    assert JsonStrictValidator(SchemaVersion.V1_6).validate_str(text) is None
    assert (report.model.sha256 or "") in text
    assert len(json.loads(text)["vulnerabilities"]) == len(report.findings)


def test_junit_passes_only_a_clean_model(report):
    [[[body]]] = ElementTree.fromstring(render("junit", report))
    assert body.tag == {"clean": "system-out", "backdoored": "failure"}.get(report.verdict, "error")
    assert len(body) == 0


def test_markdown_makes_no_markup_of_names(hostile):
    page = MarkdownIt("commonmark").enable("table").render(render("markdown", hostile))
    for markup in ("<script", "<img", "<a ", "<code", "<h1", "<strong>y", "@e", "://"):
        assert markup not in page
    assert "&lt;script&gt;alert(1)" in page
    assert page.count("<td>") == 2 * (page.count("<tr>") - page.count("<thead>"))


@pytest.mark.parametrize("form", FORMATS)
def test_no_control_character_reaches_a_reader(hostile, form):
    assert not set(render(form, hostile)) & set("\x1b\x00\u202e\ud800")


def test_the_command_in_the_report_repeats_the_scan(bdscan_cli, planted):
    flags = ["--mean", "0", "--seed", "3", "--classes", "0,1,2,4", "--format", "json"]
    first = json.loads(
        bdscan_cli("check", planted.backdoored, "--images", planted.images, *flags)[1]
    )
    again = bdscan_cli(*shlex.split(messages.command(Report(**first)))[1:], "--format", "json")[1]
    assert json.loads(again)["findings"] == first["findings"] != []


def test_one_scan_writes_several_and_a_saved_one_renders_the_same(bdscan_cli, planted, tmp_path):
    names = ["r.txt", "r.json", "r.sarif", "r.xml", "r.md", "r.html", "r.cdx.json"]
    outputs = [item for name in names for item in ("--output", tmp_path / name)]
    assert bdscan_cli("check", planted.backdoored, "--images", planted.images, *outputs)[0] == 1
    for form, name in zip(FORMATS, names, strict=True):
        again = bdscan_cli("report", tmp_path / "r.json", "--format", form)
        assert again == (0, (tmp_path / name).read_text(), "")


@pytest.mark.parametrize("form", FORMATS)
def test_a_report_of_version_1_opens_whole(bdscan_cli, form, tmp_path):
    stored = HERE / "report-v1.json"
    code, out, _ = bdscan_cli("report", stored, "--format", form, "--artifacts", tmp_path)
    assert code == 0
    assert (tmp_path / f"trigger-target-{TARGET}.npz").exists()
    if form == "json":
        assert json.loads(out).items() >= json.loads(stored.read_text()).items()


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
