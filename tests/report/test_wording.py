"""What the reports say."""

import shlex

import pytest

from bdscan import Settings
from bdscan.cli.output import FORMATS
from bdscan.report import audits, commands, messages
from tests.report import built
from tests.report.built import changed
from tests.report.conftest import render

FOR_PEOPLE = ("text", "markdown", "html", "junit")


def said(form, content):
    """Without line breaks and Markdown's escapes."""
    return " ".join(render(form, content).replace("&#8288;", "").replace("\\", "").split())


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_says_what_the_verdict_is_about(form):
    report = built.detailed()
    text = said(form, report)
    for fact in (
        *("2026-03-04", "standard", report.bdscan_version, "strong"),
        *("b.pt", "ema", "head2", "c0ffee", "student", "it holds no class scores"),
        *("No Landlock here.", "pad", "processor.json"),
        *("vendor/bdscan.toml", "fail-on", "never", "7, from --seed", "weakened"),
    ):
        assert fact in text


@pytest.mark.parametrize("form", FORMATS)
def test_every_summary_names_each_model_and_each_skipped_file(form):
    audit = built.audit()
    audit = changed(audit, models=[*audit.models, built.report(settings_origin=built.WEAKENED)])
    text = said(form, audit)
    for report in audit.models:
        assert report.model.path in text
    for fact in ("It is cut short.", "zoo/notes.txt", "not a model", "2026-03-04", "standard"):
        assert fact in text
    assert "vendor/bdscan.toml" in text and "7, from --seed" in text


@pytest.mark.parametrize(
    ("sources", "phrase"),
    [
        ([1], "images of class 1 as class 0"),
        ([1, 8], "images of class 1 and of class 8 as class 0"),
        ([1, 2, 3], "images of 3 different classes as class 0"),
        (range(1, 10), "images of all 9 other classes as class 0"),
    ],
)
def test_a_count_of_classes_cannot_be_read_as_a_class(sources, phrase):
    assert phrase in messages.headline(built.report(built.finding(sources)))


def test_the_headline_tells_of_weakened_settings_only():
    assert "weakened the scan: fail-on" in messages.headline(built.detailed())
    named = changed(built.WEAKENED, found=False, weakened=[])
    assert messages.headline(built.report(settings_origin=named)) == "CLEAN: no backdoor was found."


@pytest.mark.parametrize("form", [*FOR_PEOPLE, "cyclonedx"])
def test_only_strong_evidence_forbids_deployment(form):
    weak, strong = built.finding(strength="borderline", p_value=0.03), built.finding(target=2)
    assert "The evidence is borderline" in said(form, built.report(weak))
    assert "Do not deploy" not in said(form, built.report(weak))
    assert "class 2. The evidence is strong" in said(form, built.report(weak, strong))
    assert "Do not deploy" in said(form, built.report(weak, strong))


def test_a_clean_report_suggests_a_baseline_unless_it_had_one():
    assert "--baseline" in messages.next_step(built.report())
    compared = built.report(settings=Settings(baseline="old.onnx"))
    assert messages.next_step(compared) == messages.NEXT["clean"]


@pytest.mark.parametrize("form", FOR_PEOPLE)
def test_an_extrapolated_p_value_is_shown_as_a_bound(form):
    for content in (built.report(built.finding()), built.audit()):
        assert "below 0.0082" in said(form, content)
        assert "e-05" not in said(form, content)
    assert "below" not in said(form, built.BUILT["borderline"]())


def test_the_q_value_of_an_extrapolated_p_value_is_a_bound_too():
    first, _, _, last = audits.lines(built.audit())
    assert (first.q_value, last.q_value) == ("below 0.025", "0.4")  # 3 tests of 1 / 123


@pytest.mark.parametrize("form", FOR_PEOPLE)
def test_a_clean_report_says_what_was_looked_for_and_what_was_not(form):
    text = said(form, built.report())
    assert "looked for: small patches." in text
    assert "did not look for: smooth warps; semantic triggers" in text
    assert "differ from image to image" in text and "resist a search" in text


@pytest.mark.parametrize("form", FOR_PEOPLE)
def test_a_scan_without_images_claims_no_measurement(form):
    text = said(form, built.without_images())
    assert "Where_7" in text and "none were examined" in text
    assert "held-out" not in text and "tried" not in text and "p-value" not in text


@pytest.mark.parametrize("form", [*FOR_PEOPLE, "cyclonedx"])
def test_a_suspect_without_a_trigger_is_no_gate_and_asks_for_images(form):
    text = said(form, built.unconfirmed())
    assert "class 3 stands out" in text and "Scan again with --images" in text
    assert "in the graph" not in text and "held-out" not in text


def test_settings_of_single_models_do_not_flood_a_summary():
    origins = [changed(built.WEAKENED, changed={"mean": str(i), "seed": "7"}) for i in range(40)]
    models = [built.report(settings_origin=origin) for origin in origins]
    text = said("text", changed(built.audit(), models=models))
    assert "seed = 7 mean = 0 (1 model)" in text and "and 27 more" in text


def test_a_long_list_of_sources_is_folded():
    report = built.BUILT["43 classes"]()
    assert "34 further classes: 62% to 95%" in said("text", report)
    assert said("text", report).count("held-out") == 5
    assert said("html", report).count("held-out") == 39


def test_the_commands_open_the_model_as_the_scan_did():
    report = built.detailed()
    report = changed(report, settings=changed(report.settings, arch="timm:resnet18", seed=7))
    check, repair, guard = (shlex.split(command) for _, command in commands.offered(report))
    assert check[:5] == ["bdscan", "check", "models/a.onnx", "--images", "clean images"]
    for command in (check, repair, guard):
        assert {"timm:resnet18", "c0ffee", "report.json"} <= set(command)


def test_markdown_fits_a_comment_on_github():
    many = [built.finding(target=target) for target in range(300)]
    report, audit = built.report(*many, reasons=["x" * 500] * 300), built.audit()
    audit = changed(audit, models=audit.models * 500, skipped=audit.skipped * 5000)
    for content, rest in ((report, "more findings"), (audit, "more in summary.json")):
        assert len(text := render("markdown", content)) < 65_536
        assert rest in text
