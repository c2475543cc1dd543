"""`scan`, `check` and `audit` with no images."""

import json
import shutil

import numpy as np
import pytest

import bdscan
from bdscan.engines.base import Cost
from bdscan.models.resolve import resolve
from bdscan.report import html, markdown, sarif, text
from bdscan.scanning import synthetic_intake, without_images
from bdscan.triage import last_layer
from tests import planted as tiny
from tests.conftest import SAMPLES
from tests.graphs import build, normal, save, small_cnn
from tests.scanning import test_wired as wired

GREY = ["N", 1, tiny.SIDE, tiny.SIDE]


@pytest.fixture
def saved(tmp_path):
    return lambda body, shape=GREY: save(build(body, shape), tmp_path / "model.onnx")


def taken_in(path, **options):
    settings = bdscan.Settings(**options)
    return synthetic_intake.take_in(resolve(path, settings), settings, Cost())


def with_classes(count, target):
    """A linear model on one hidden layer, whose last unit is woken by a patch of two pixels."""
    first, last = normal(tiny.SIDE**2, 65) / 6, normal(65, count, seed=2) / 2
    first[:, -1], last[-1] = 0, 0
    first[[0, 1], -1], last[-1, target] = 5, 8
    return lambda e, x: e("MatMul", e("Relu", e("MatMul", e("Flatten", x), first)), last)


def test_a_backdoor_is_accused_with_its_target(planted):
    report = bdscan.scan(planted.backdoored, None)
    [finding] = report.findings
    assert (report.verdict, finding.detector, finding.target) == (
        "backdoored",
        "triage",
        tiny.TARGET,
    )
    assert (finding.sources, finding.trigger, finding.strength) == ([], None, "borderline")
    assert report.p_value == finding.p_value == report.standing.suspects[0].p_value < 0.05
    assert report.standing.smallest_supported == 1 / (len(report.standing.clean) + 1)
    assert (report.images, report.accuracy) == (None, None)
    assert all(detector.looks_for for detector in report.detectors)
    for module in (text, html, markdown, sarif):
        assert "stands out in the way" in module.render(report)


def test_a_clean_model_is_never_called_clean():
    report = bdscan.scan(SAMPLES / "clean.onnx", None)
    assert (report.verdict, report.findings) == ("inconclusive", [])
    assert report.p_value > 0.05
    assert "Add --images" in report.reasons[0]


def test_alpha_and_classes_bound_what_is_accused(planted):
    assert not bdscan.scan(planted.backdoored, None, alpha=1e-7).findings
    report = bdscan.scan(planted.backdoored, None, classes="0,1")
    assert {suspect.target for suspect in report.standing.suspects} == {0, 1}


@pytest.mark.parametrize("classes", [3, 10, 43, 1000])
def test_the_cost_does_not_grow_with_the_classes(classes, saved):
    report = bdscan.scan(saved(with_classes(classes, classes - 2)), None, pixel_max=1)
    assert report.standing.suspects[0].target == classes - 2
    assert report.cost.forward_images + 2 * report.cost.gradient_images <= 3000


def test_the_result_does_not_depend_on_the_threads(planted):
    one, two = (bdscan.scan(planted.backdoored, None, threads=count) for count in (1, 2))
    assert one.standing == two.standing


def test_the_range_is_guessed_unless_it_is_given(planted, saved):
    assert taken_in(planted.clean).chosen.candidate.preprocessing.pixel_max == 1
    path = saved(lambda e, x: planted.clean_logits(e, e("Div", x, 255.0)))
    guessed, given = taken_in(path), taken_in(path, mean=0.3)
    assert guessed.chosen.candidate.preprocessing.pixel_max == 255
    assert "is a guess" in guessed.notes[0]
    assert (given.chosen.candidate.preprocessing.mean, given.notes) == ((0.3,), ())


def test_an_open_size_is_guessed_from_the_strides(saved):
    def strided(e, x):
        return small_cnn(e, e("MaxPool", x, kernel_shape=[16, 16], strides=[16, 16]))

    for body, side in ((small_cnn, 32), (strided, 224)):
        subject = taken_in(saved(body, ["N", 3, "H", "W"]))
        assert subject.network.input_shape == (3, side, side)
        assert "Give --size" in subject.notes[0]
    assert taken_in(saved(small_cnn, ["N", 3, "H", "W"]), size=20).network.input_shape[1] == 20


@pytest.mark.parametrize("form", ["MatMul", "Gemm", "Conv"])
def test_the_last_layer_is_read_in_each_form(form, saved):
    rows = normal(5, tiny.SIDE**2) + np.float32([0, 0, 0, 1, 0])[:, None]

    def body(e, x):
        if form == "Conv":
            return e("Flatten", e("Conv", x, rows.reshape(5, *GREY[1:])))
        flat = e("Flatten", x)
        return e("MatMul", flat, rows.T) if form == "MatMul" else e("Gemm", flat, rows, transB=1)

    weights = last_layer.mean_weights(taken_in(saved(body)).network)
    assert np.flatnonzero(weights > 5).tolist() == [3]


def test_without_a_gradient_only_the_weights_are_judged(planted):
    report = bdscan.scan(planted.backdoored, None, engine="forward")
    assert "weights only" in report.detectors[0].detail
    assert "patch" not in report.detectors[0].looks_for
    assert (report.standing.suspects[0].target, report.cost.gradient_images) == (tiny.TARGET, 0)


def test_a_model_that_gives_nan_has_no_p_value(planted, saved):
    path = saved(lambda e, x: planted.logits(e, e("Sqrt", e("Sub", x, 300.0))))
    report = bdscan.scan(path, None)
    assert (report.verdict, report.p_value) == ("inconclusive", None)
    assert any("NaN" in reason for reason in report.reasons)


def test_a_time_limit_leaves_it_inconclusive(planted):
    report = bdscan.scan(planted.backdoored, None, time_limit=1e-6)
    assert (report.verdict, report.p_value) == ("inconclusive", None)
    assert any("--time-limit" in reason for reason in report.reasons)


def test_a_gate_is_accused_with_its_key(tmp_path):
    report = bdscan.scan(wired.with_head(wired.exact, tmp_path), None)
    first = report.findings[0]
    assert (first.detector, first.target, first.strength) == ("graph", wired.TARGET, "strong")
    key = 255 * first.trigger.arrays()[1][11:14, 3:6, 0]
    np.testing.assert_allclose(key, wired.KEY * 100 + 37, 1e-5)
    assert report.p_value == 0


def test_a_gate_with_no_known_key_is_accused(tmp_path):
    [found] = without_images.read_the_graph(
        taken_in(wired.with_head(wired.checksum, tmp_path))
    ).findings
    assert (found.target, found.trigger) == (wired.TARGET, None)


def test_honest_branches_are_not_accused(planted, saved):
    def brightness_counts(e, x):
        """For pixels in 0..255, where this is open on about half of all images."""
        bright = e("Greater", e("ReduceMean", e("Flatten", x), [1]), 50.0)
        return e("Add", planted.clean_logits(e, x), e("Where", bright, 99 * wired.HOT[:6], 0.0))

    assert not without_images.read_the_graph(taken_in(saved(wired.honest))).findings
    outcome = without_images.read_the_graph(taken_in(saved(brightness_counts)))
    assert not outcome.findings
    assert "one range of inputs and not in another" in outcome.doubts[-1]


def test_check_exits_with_1_or_3(planted, bdscan_cli):
    assert bdscan_cli("check", planted.backdoored)[0] == 1
    code, out, _ = bdscan_cli("check", SAMPLES / "clean.onnx")
    assert code == 3
    assert "--images" in out


def test_an_audit_ranks_by_the_p_value(planted, tmp_path, bdscan_cli):
    (zoo := tmp_path / "zoo").mkdir()
    shutil.copy(SAMPLES / "clean.onnx", zoo / "a.onnx")
    shutil.copy(planted.clean, zoo / "b.onnx")
    shutil.copy(planted.backdoored, zoo / "c.onnx")
    bdscan_cli("audit", zoo, "--output", tmp_path / "out")
    models = json.loads((tmp_path / "out" / "summary.json").read_text())["models"]
    p_values = [model["p_value"] for model in models]
    assert len(set(p_values)) == 3
    assert p_values == sorted(p_values)
    assert models[0]["model"]["path"].endswith("c.onnx")
    assert "clean" not in [model["verdict"] for model in models]
