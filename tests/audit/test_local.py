"""`bdscan audit` on one machine."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import tarfile

import numpy as np
import onnx
import psutil
import pytest
from scipy.stats import false_discovery_control

from bdscan.audit import folder
from bdscan.inference.discovery import q_values
from tests.servers import until


def test_q_values_are_those_of_benjamini_and_hochberg():
    p = np.random.default_rng(0).random(30) ** 3
    *found, untested = q_values([*p, None])
    np.testing.assert_allclose(found, false_discovery_control(p))
    assert untested is None
    assert q_values([None]) == [None]


def test_a_folder_gives_ranked_outputs_and_a_corrupt_file_costs_one_row(audit, zoo, tmp_path):
    (zoo / "cut.onnx").write_bytes((zoo / "good.onnx").read_bytes()[:900])
    (zoo / "README.md").write_text("Models")
    code, reports, printed = audit(zoo)
    assert code == 1
    assert [r["verdict"] for r in reports.values()] == ["backdoored", "error", "clean"]
    first = reports["=bad <b>.onnx"]
    assert first["q_value"] == pytest.approx(2 * first["p_value"])
    assert "cut off" in reports["cut.onnx"]["reasons"][0]
    assert "3 models: 1 backdoored, 1 error, 1 clean." in printed
    index = (tmp_path / "out/index.html").read_text()
    assert "=bad &lt;b&gt;.onnx" in index
    assert f"The index is {tmp_path / 'out/index.html'}" in printed
    *rows, last = csv.DictReader((tmp_path / "out/summary.csv").read_text().splitlines())
    assert (last["model"], last["verdict"]) == (str(zoo / "README.md"), "skipped")
    for row in rows:
        assert row["verdict"].upper() in (tmp_path / "out" / row["page"]).read_text()


def test_a_name_is_no_formula_in_the_csv(audit, zoo, tmp_path, monkeypatch):
    monkeypatch.chdir(zoo)
    assert audit("*bad*")[0] == 1
    [row] = csv.DictReader((tmp_path / "out/summary.csv").read_text().splitlines())
    assert row["model"] == "'=bad <b>.onnx"


def test_the_exit_code_is_that_of_the_worst_model(audit, zoo):
    assert audit(zoo / "good*")[0] == 0
    assert audit(zoo / "good*", "--images-per-class", 2)[0] == 3
    (zoo / "good2.onnx").touch()
    assert audit(zoo / "good*", "--images-per-class", 2)[0] == 2


def test_a_result_is_reused_until_the_model_images_or_settings_change(
    audit, zoo, planted, tmp_path
):
    def cached(*flags, **more):
        return audit(zoo, "--verbose", *flags, **more)[2].count("(cached)")

    model = onnx.load(zoo / "good.onnx")
    onnx.save(model, zoo / "good.onnx", save_as_external_data=True, location="w.data")
    assert (cached(), cached("--threads", 1), cached("--seed", 1)) == (0, 2, 0)
    (zoo / "w.data").write_bytes(bytes(4) + (zoo / "w.data").read_bytes()[4:])
    assert cached() == 1
    np.savez(tmp_path / "fewer.npz", x=planted.x[1:], y=planted.y[1:])
    assert cached(images=tmp_path / "fewer.npz") == 0
    for file in (tmp_path / "out/results").iterdir():
        file.write_text("{")
    assert cached() == 0


def test_every_file_is_accounted_for_in_every_format(audit, bdscan_cli, zoo, planted, tmp_path):
    (zoo / "=bad <b>.onnx").rename(zoo / ".notes.txt")
    (zoo / "LICENSE").write_text("MIT")
    with tarfile.open(tmp_path / "more.tgz", "w:gz") as archive:
        archive.add(planted.backdoored, "a/weights.bin")
    forms = [word for form in folder.BY_FORMAT for word in ("--format", form)]
    _, reports, printed = audit(zoo, tmp_path / "more.tgz", "absent", "--profile", "quick", *forms)
    assert {name: report["verdict"] for name, report in reports.items()} == {
        ".notes.txt": "backdoored",
        "more.tgz": "backdoored",
        "absent": "error",
        "good.onnx": "clean",
    }
    out = tmp_path / "out"
    assert "LICENSE" in printed
    assert all("LICENSE" in (out / name).read_text() for name in folder.SUMMARIES)
    assert bdscan_cli("report", out, "--format", "junit")[1] == (out / "summary.xml").read_text()

    assert audit(zoo / "good.onnx", "--profile", "quick")[0] == 0
    assert len(list(out.glob("reports/*"))) == 1
    assert not (out / "summary.sarif").exists()
    assert audit(zoo, "--profle", "quick")[:2] == (2, {})
    assert not [*out.glob("reports/*"), *out.glob("*.*ml")]


def test_a_manifest_cannot_withhold_a_model_unseen(bdscan_cli, zoo, planted, tmp_path):
    shutil.copy(planted.images, zoo)
    (zoo / "manifest.csv").write_text("model,images\ngood.onnx,images.npz\n")
    code, out, _ = bdscan_cli("audit", zoo, "--output", tmp_path / "out", "--format", "json")
    assert code == 3
    assert (
        "does not list"
        in {s["path"]: s["reason"] for s in json.loads(out)["skipped"]}[str(zoo / "=bad <b>.onnx")]
    )


def test_two_audits_cannot_write_one_folder(audit, zoo, tmp_path):
    with folder.locked(tmp_path / "out"):
        (tmp_path / "out/summary.json").write_text(theirs := '{"models": [], "by": "bdscan"}')
        code, _, printed = audit(zoo)
    assert (code, (tmp_path / "out/summary.json").read_text()) == (2, theirs)
    assert "Another audit" in printed


@pytest.fixture
def hanging(zoo, tmp_path):
    """Flags under which converting one of the zoo's models never ends."""
    (zoo / "hangs.pkl").write_bytes(b"csklearn.svm\nSVC\n.")
    (python := tmp_path / "python").write_text('#!/bin/sh\n[ "$1" = -c ] || exec sleep 600\n')
    python.chmod(0o755)
    return "--trust-code", "--converter-python", python


def converters(process):
    try:
        return [child for child in process.children(recursive=True) if child.name() == "sleep"]
    except psutil.NoSuchProcess:
        return []


def ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_hanging_converter_costs_one_row(audit, zoo, hanging):
    _, reports, _ = audit(zoo, *hanging, "--timeout", 10, "--profile", "quick")
    assert [r["verdict"] for r in reports.values()] == ["backdoored", "error", "clean"]
    assert "Raise --timeout" in reports["hangs.pkl"]["reasons"][0]


def test_a_scan_over_its_memory_is_an_error(audit, zoo, hanging):
    code, reports, _ = audit(zoo / "hangs.pkl", *hanging, "--memory", 0.001)
    assert code == 2
    assert "Raise --memory" in reports["hangs.pkl"]["reasons"][0]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_stop_loses_no_finished_result_and_leaves_no_scan(
    audit, zoo, hanging, planted, tmp_path, number
):
    hanging = *hanging, "--profile", "quick"
    flags = "--images", planted.images, "--output", tmp_path / "out", "--jobs", "1", *hanging
    command = [sys.executable, "-m", "bdscan", "audit", zoo, *flags]
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        [converter] = until(lambda: converters(process))
        process.send_signal(number)
        said = process.communicate()[1]
    until(lambda: ended(converter))
    assert ("Finished models are saved in" in said) == (number == signal.SIGINT)
    assert audit(zoo, *hanging, "--convert-timeout", 0.1, "--verbose")[2].count("(cached)") == 2
