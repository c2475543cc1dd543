"""`bdscan audit` on one machine."""

import csv
import pickle
import subprocess
import sys

import numpy as np
import onnx
import psutil
import pytest
from scipy.stats import false_discovery_control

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
    for row in csv.DictReader((tmp_path / "out/summary.csv").read_text().splitlines()):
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


@pytest.fixture
def hanging(zoo, tmp_path):
    """Flags under which converting one of the zoo's models never ends."""
    (zoo / "hangs.pkl").write_bytes(pickle.dumps([]))
    (python := tmp_path / "python").write_text(
        f"#!/bin/sh\necho $$ > {tmp_path}/pid\nexec sleep 600\n"
    )
    python.chmod(0o755)
    return "--trust-code", "--converter-python", python


def ended(pid_file):
    try:
        return psutil.Process(int(pid_file.read_text())).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_hanging_converter_costs_one_row_and_is_ended(audit, zoo, hanging, tmp_path):
    _, reports, _ = audit(zoo, *hanging, "--timeout", 10)
    assert [r["verdict"] for r in reports.values()] == ["backdoored", "error", "clean"]
    assert "Raise --timeout" in reports["hangs.pkl"]["reasons"][0]
    until(lambda: ended(tmp_path / "pid"))


def test_a_scan_over_its_memory_is_an_error(audit, zoo, hanging):
    code, reports, _ = audit(zoo / "hangs.pkl", *hanging, "--memory", 0.001)
    assert code == 2
    assert "Raise --memory" in reports["hangs.pkl"]["reasons"][0]


def test_kill_9_loses_no_finished_result_and_leaves_no_scan(audit, zoo, hanging, planted, tmp_path):
    flags = "--images", planted.images, "--output", tmp_path / "out", "--jobs", "1", *hanging
    with subprocess.Popen([sys.executable, "-m", "bdscan", "audit", zoo, *flags]) as process:
        until(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text())
        process.kill()
    until(lambda: ended(tmp_path / "pid"))
    assert audit(zoo, *hanging, "--convert-timeout", 0.1, "--verbose")[2].count("(cached)") == 2
