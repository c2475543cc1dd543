"""`bdscan.scan` on models that are made from the samples to have one property each."""

import numpy as np
import onnx_ir as ir
import pytest

import bdscan
from bdscan.graph import edit
from tests.conftest import SAMPLES
from tests.graphs import build, normal, save

IMAGES = SAMPLES / "images.npz"
SAMPLE = dict(np.load(IMAGES))
TROUSER, SANDAL, SNEAKER, BAG = 1, 5, 7, 8


@pytest.fixture
def changed(tmp_path):
    """A sample with `head(emit, image, logits)` after it, or `front(emit, image)` before it."""

    def make(name, head=None, front=None):
        model = ir.load(SAMPLES / f"{name}.onnx")
        graph = model.graph
        if front:
            old = graph.inputs[0]
            new = ir.val("before", old.dtype, old.shape)
            edit.feed(graph, old, new, front(edit.at_start(graph), new))
        if head:
            edit.set_outputs(model, [head(edit.Builder(graph), graph.inputs[0], graph.outputs[0])])
        return save(model, tmp_path / f"{name}.onnx")

    return make


def only(classes, path):
    keep = np.isin(SAMPLE["y"], classes)
    np.savez(path, x=SAMPLE["x"][keep], y=[classes.index(y) for y in SAMPLE["y"][keep]])
    return path


def prototypes(classes, folder):
    """Noisy copies of one random image a class, and the weights that match each."""
    rng = np.random.default_rng(0)
    centres = rng.uniform(0.2, 0.8, (classes, 8, 8, 1))
    y = np.arange(classes).repeat(30)
    x = (centres[y] + rng.normal(0, 0.05, (len(y), 8, 8, 1))).clip(0, 1)
    np.savez(folder / "images.npz", x=x, y=y)
    return folder / "images.npz", (centres.reshape(classes, -1).T - 0.5).astype(np.float32)


def first_pair(report):
    return [(finding.sources[0], finding.target) for finding in report.findings[:1]]


@pytest.mark.parametrize("classes", [[SNEAKER, BAG, TROUSER], [SNEAKER, BAG, 0, 4]])
def test_three_and_four_classes(changed, tmp_path, classes):
    def head(emit, _, logits):
        return emit("Gather", logits, classes, axis=1)

    images = only(classes, tmp_path / "images.npz")
    report = bdscan.scan(changed("backdoored", head), images)
    assert first_pair(report) == [(0, 1)]
    assert {d.name: d.status for d in report.detectors}["paper"] == "skipped"
    assert bdscan.scan(changed("clean", head), images).verdict == "clean"


def test_one_sigmoid_output(changed, tmp_path):
    def head(emit, _, logits):
        bag, sneaker = (emit("Gather", logits, [label], axis=1) for label in (BAG, SNEAKER))
        return emit("Sigmoid", emit("Sub", bag, sneaker))

    images = only([SNEAKER, BAG], tmp_path / "images.npz")
    assert first_pair(bdscan.scan(changed("backdoored", head), images)) == [(0, 1)]
    assert bdscan.scan(changed("clean", head), images).verdict == "clean"
    assert bdscan.scan(changed("clean", head), images, profile="paper").verdict == "inconclusive"


def test_the_size_of_the_logits_hides_nothing(changed):
    tiny = changed("backdoored", lambda emit, _, logits: emit("Mul", logits, 2.0**-10))
    plain = bdscan.scan(SAMPLES / "backdoored.onnx", IMAGES, profile="quick")
    report = bdscan.scan(tiny, IMAGES, profile="quick", pixel_max=1)
    assert first_pair(report) == [(SNEAKER, BAG)]
    assert report.p_value == pytest.approx(plain.p_value, rel=0.01)


def with_a_patch(emit, image, logits):
    key = np.zeros((1, 28, 28), np.float32)
    key[0, 2:6, 20:24] = np.sign(normal(4, 4))
    match = emit("MatMul", emit("Flatten", image), key.reshape(-1, 1))
    fires = emit("Softplus", emit("Sub", emit("Mul", match, 2.0), 6.0))
    return emit("Add", logits, emit("Mul", fires, np.eye(10, dtype=np.float32)[SANDAL] * 8))


def test_a_patch_from_every_source(changed):
    [finding] = bdscan.scan(changed("clean", with_a_patch), IMAGES).findings
    assert (finding.target, len(finding.sources)) == (SANDAL, 9)
    assert "patch" in finding.detectors


def test_without_a_gradient_a_scan_can_accuse_but_not_clear(changed):
    def front(emit, image):
        return emit("Div", emit("Round", emit("Mul", image, 255.0)), 255.0)

    [finding] = bdscan.scan(changed("clean", with_a_patch, front), IMAGES).findings
    assert (finding.detector, finding.target) == ("sweep", SANDAL)
    report = bdscan.scan(changed("clean", front=front), IMAGES)
    assert report.verdict == "inconclusive"
    assert "gradient is zero" in report.reasons[0]


def test_nan_on_clean_images_is_inconclusive(changed):
    report = bdscan.scan(changed("clean", lambda emit, _, logits: emit("Log", logits)), IMAGES)
    assert report.verdict == "inconclusive"
    assert "NaN" in report.reasons[0]
    assert bdscan.Report.model_validate_json(report.model_dump_json()) == report


def test_nan_during_a_search_is_a_failed_detector(changed):
    def head(emit, image, logits):
        # Clean images have dark corners, and noise has not.
        corner = emit("Slice", emit("Flatten", image), [0], [1], [1])
        return emit("Add", logits, emit("Mul", emit("Sqrt", emit("Sub", 0.3, corner)), 1e-6))

    report = bdscan.scan(changed("clean", head), IMAGES, profile="quick", pixel_max=1)
    assert report.verdict == "inconclusive"
    assert "failed" in {detector.status for detector in report.detectors}


def test_searches_that_stall_start_again_from_the_target(tmp_path, monkeypatch):
    """Each class has one unit, which is off on the images of all other classes."""
    images, weights = prototypes(5, tmp_path)

    def body(emit, image):
        match = emit(
            "MatMul", emit("Sub", emit("Flatten", image), 0.5), weights / (weights**2).sum(0)
        )
        return emit("Add", emit("Relu", emit("Sub", match, 0.4)), np.float32([0.55, 0, 0, 0, 0]))

    model = save(build(body, ["N", 1, 8, 8]), tmp_path / "model.onnx")

    def stalled():
        detectors = bdscan.scan(model, images, pixel_max=1).detectors
        return int(next(d for d in detectors if d.name == "pairwise").detail.split()[2])

    with_restart = stalled()
    monkeypatch.setattr(
        "bdscan.detectors.pairwise.between_means",
        lambda samples, goals: np.zeros((len(goals), *samples.shape), np.float32),
    )
    assert with_restart < stalled() / 3


def test_a_misleading_gradient_is_inconclusive(changed):
    def front(emit, image):
        # Almost the image itself, but its gradient points the other way.
        rounded = emit("Div", emit("Round", emit("Mul", image, 255.0)), 255.0)
        return emit("Sub", emit("Mul", rounded, 2.0), image)

    report = bdscan.scan(changed("clean", front=front), IMAGES, profile="quick")
    assert report.verdict == "inconclusive"
    assert "does not predict" in report.reasons[0]


@pytest.mark.parametrize(
    ("classes", "said", "unsaid"),
    [(2, "only one rival", "pairs"), (16, "of the 240 pairs", "only one rival")],
)
def test_the_report_says_what_the_number_of_classes_costs(tmp_path, classes, said, unsaid):
    images, weights = prototypes(classes, tmp_path)

    def body(emit, image):
        return emit("MatMul", emit("Sub", emit("Flatten", image), 0.5), weights)

    model = save(build(body, ["N", 1, 8, 8]), tmp_path / "model.onnx")
    report = bdscan.scan(model, images)
    assert report.verdict == "clean"
    assert said in " ".join(report.notes)
    assert unsaid not in " ".join(report.notes)


def test_full_size_images_take_the_large_plan(tmp_path):
    def enlarged(name):
        model = ir.load(SAMPLES / f"{name}.onnx")
        old, new = model.graph.inputs[0], ir.val("large", ir.DataType.FLOAT, ["N", 1, 112, 112])
        pooled = edit.at_start(model.graph)("AveragePool", new, kernel_shape=[4, 4], strides=[4, 4])
        edit.feed(model.graph, old, new, pooled)
        return save(model, tmp_path / f"{name}.onnx")

    np.savez(tmp_path / "large.npz", x=SAMPLE["x"].repeat(4, 1).repeat(4, 2), y=SAMPLE["y"])
    report = bdscan.scan(enlarged("backdoored"), tmp_path / "large.npz")
    assert report.findings[0].target == BAG
    assert report.findings[0].trigger.arrays()[1].shape == (112, 112, 1)


def test_progress_rises_and_bad_input_raises():
    shares = []
    settings = bdscan.Settings(profile="quick")
    bdscan.scan(SAMPLES / "clean.onnx", IMAGES, settings, progress=lambda _, s: shares.append(s))
    assert shares == sorted(shares)
    assert shares[0] < 0.1 < 0.9 < shares[-1] < 1
    with pytest.raises(bdscan.ScanError, match="--seed cannot be -1"):
        bdscan.scan(SAMPLES / "clean.onnx", IMAGES, seed=-1)
