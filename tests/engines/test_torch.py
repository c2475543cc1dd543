"""The torch fallback."""

import re

import numpy as np
import onnx_ir as ir
import pytest

import bdscan
from bdscan.engines.base import Stamped
from bdscan.graph import edit
from bdscan.scanning.intake import take_in
from tests.conftest import SAMPLES, ZOO, zoo_rows
from tests.graphs import save

pytest.importorskip("onnx2fx", reason="the torch extra is not installed")
IMAGES = SAMPLES / "images.npz"


def test_both_engines_give_one_gradient():
    ours, theirs = (
        take_in(SAMPLES / "clean.onnx", IMAGES, bdscan.Settings(engine=name)).engine
        for name in ("onnxruntime", "torch")
    )
    x, push = np.random.default_rng(0).random((2, 20, 1, 28, 28), np.float32)
    results = [
        engine.gradient(Stamped.of(x + (push - 0.5) / 4), np.arange(20) % 10)
        for engine in (ours, theirs)
    ]
    for a, b in zip(*results, strict=True):
        assert np.linalg.norm(a - b) < 1e-2 * np.linalg.norm(a)


@pytest.fixture
def without_a_rule(tmp_path):
    model = ir.load(SAMPLES / "backdoored.onnx")
    emit = edit.Builder(model.graph)
    edit.set_outputs(model, [emit("Atan", emit("Div", model.graph.outputs[0], 1000.0))])
    return save(model, tmp_path / "model.onnx")


def test_a_missing_rule_falls_back_and_the_report_says_why(without_a_rule):
    report = bdscan.scan(without_a_rule, IMAGES, profile="quick", pixel_max=1)
    assert (report.engine, report.findings[0].target) == ("torch", 8)
    assert "operator Atan" in report.notes[0]


def test_without_torch_the_scan_cannot_clear_and_names_the_operator_and_the_extra(
    without_a_rule, monkeypatch
):
    monkeypatch.setattr("bdscan.engines.choose.find_spec", lambda _: None)
    report = bdscan.scan(without_a_rule, IMAGES, pixel_max=1)
    assert (report.engine, report.verdict != "clean") == ("forward", True)
    assert re.search(r"operator Atan.*`torch` extra", " ".join(report.reasons + report.notes))


FIVE = ("dillon_mnist_pixel_t0", "dillon_mnist_clean", "made_fmnist_vgg_chess_11")
FIVE += ("verazuo_mnist_t1", "onnxzoo_mnist_cntk")


@zoo_rows(FIVE.__contains__)
def test_both_engines_give_the_same_findings(row):
    ours, theirs = (
        bdscan.scan(ZOO / row["model"], ZOO / row["images"], engine=name)
        for name in ("onnxruntime", "torch")
    )
    assert (theirs.engine, theirs.verdict, ours.verdict) == ("torch", row["label"], row["label"])
    assert [f.target for f in ours.findings] == [f.target for f in theirs.findings]
