"""Long scans: many classes, --classes, --time-limit, and going on after a stop."""

import numpy as np
import pytest

import bdscan
from bdscan.support import files
from tests.graphs import build, save
from tests.planted import TARGET


@pytest.fixture
def clock(monkeypatch):
    """Each run of the model takes one second."""
    ticks = []
    monkeypatch.setattr("bdscan.scanning.clock.Clock.elapsed", property(lambda _: len(ticks)))
    return lambda *_: ticks.append(0), ticks


def many(folder, classes, images, pair=None):
    """Each class is one random image. A chessboard turns the pair's source into its target."""
    rng = np.random.default_rng(0)
    centres = rng.choice([0.3, 0.7], (classes, 8, 8)).repeat(2, 1).repeat(2, 2)
    y = np.arange(classes).repeat(images)
    np.savez(folder / "x.npz", x=centres[y] + rng.normal(0, 0.01, (len(y), 16, 16)), y=y)
    weights = (centres.reshape(classes, -1).T - 0.5).astype(np.float32)
    board = (np.indices((16, 16)).sum(0) % 2 * 2 - 1).reshape(-1, 1).astype(np.float32)

    def body(e, x):
        z = e("MatMul", flat := e("Sub", e("Flatten", x), 0.5), weights)
        if pair is None:
            return z
        source, target = (np.eye(classes, dtype=np.float32)[label] for label in pair)
        here = e("Sigmoid", e("Sub", e("Gather", z, [pair[0]], axis=1), 7.0))
        return e("Add", z, e("Mul", e("Mul", e("MatMul", flat, board), here), 2 * target - source))

    return save(build(body, ["N", 1, 16, 16]), folder / "model.onnx"), folder / "x.npz"


def test_one_pair_among_many_classes_is_found(tmp_path):
    report = bdscan.scan(*many(tmp_path, 70, 14, (4, 9)), pixel_max=1)
    assert "pairwise" in report.findings[0].detectors
    assert (report.findings[0].sources[0], report.findings[0].target) == (4, 9)
    assert "likeliest of the 4830 pairs" in " ".join(report.notes)
    assert report.images.classes_covered == list(range(70))


def test_one_image_a_class_is_searched_and_never_cleared(tmp_path):
    report = bdscan.scan(*many(tmp_path, 40, 1), pixel_max=1)
    assert (report.verdict, len(report.images.classes_covered)) == ("inconclusive", 40)
    assert "work from most classes" in report.reasons[0]
    assert len(report.reasons) == 1
    assert report.cost.gradient_images > 40 * 50


def test_classes_narrows_a_scan_and_never_clears(planted):
    report = bdscan.scan(planted.backdoored, planted.images, classes=[0, 1, TARGET])
    assert (report.findings[0].target, report.images.classes_covered) == (TARGET, [0, 1, TARGET])
    report = bdscan.scan(planted.backdoored, planted.images, classes="0, 1, 2")
    assert (report.verdict, "Only 3 of 6" in report.reasons[0]) == ("inconclusive", True)
    with pytest.raises(bdscan.ScanError, match="no class 'cat'"):
        bdscan.scan(planted.clean, planted.images, classes="0,cat")


@pytest.mark.parametrize("limit", [1, 80])
def test_a_time_limit_never_clears(planted, clock, limit):
    report = bdscan.scan(planted.clean, planted.images, time_limit=limit, progress=clock[0])
    assert report.verdict == "inconclusive"
    assert "time limit ran out" in report.reasons[0]
    assert limit == 1 or report.cost.seconds_left > 0


def test_a_stopped_scan_keeps_the_findings_of_the_detectors_that_finished(planted, clock):
    stages = []

    def progress(stage, _):
        stages.append(stage)
        clock[0]()

    bdscan.scan(planted.backdoored, planted.images, progress=progress)
    limit = stages.index("Survey: tone")
    clock[1].clear()
    report = bdscan.scan(planted.backdoored, planted.images, progress=clock[0], time_limit=limit)
    assert (report.findings[0].target, report.images.classes_covered) == (TARGET, [])
    statuses = {detector.name: detector.status for detector in report.detectors}
    assert (statuses["pairwise"], statuses["warp"]) == ("completed", "skipped")


def test_after_ctrl_c_a_scan_goes_on_to_the_same_result(planted):
    whole, resumed = [], []
    expected = bdscan.scan(planted.backdoored, planted.images, progress=lambda *s: whole.append(s))

    def interrupt(stage, _):
        if stage == "Confirming: pairwise":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        bdscan.scan(planted.backdoored, planted.images, progress=interrupt)
    report = bdscan.scan(planted.backdoored, planted.images, progress=lambda *s: resumed.append(s))
    assert report.findings == expected.findings
    assert report.cost.gradient_images == expected.cost.gradient_images
    assert "Survey: patch" in {stage for stage, _ in whole} - {stage for stage, _ in resumed}
    assert not list((files.cache_folder() / "scans").iterdir())
