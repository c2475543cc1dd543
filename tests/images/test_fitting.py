"""The preprocessing is found for a model that wants any of the usual ones."""

import numpy as np
import onnx_ir as ir
import pytest

from bdscan.graph import edit
from bdscan.images.framing import Framing
from bdscan.images.preprocessing import conventions
from bdscan.images.read import open_inputs
from bdscan.images.trials import Candidate, Trials
from bdscan.scanning.intake import take_in
from bdscan.settings import Settings
from tests.conftest import SAMPLES
from tests.graphs import build, save

IMAGES = SAMPLES / "images.npz"


def wanting(convention, path):
    """The clean sample, behind nodes that undo `convention`."""
    model = ir.load(SAMPLES / "clean.onnx")
    old = model.graph.inputs[0]
    new, emit = ir.val("wanted", old.dtype, old.shape), edit.at_start(model.graph)
    scale, shift = convention.affine(1)
    edit.feed(model.graph, old, new, emit("Div", emit("Sub", new, shift), scale))
    return save(model, path)


@pytest.mark.parametrize("convention", conventions(1), ids=lambda convention: convention.name)
def test_labelled_images_find_a_convention_as_good_as_the_true_one(convention, tmp_path):
    true = take_in(SAMPLES / "clean.onnx", IMAGES, Settings(pixel_max=1))
    found = take_in(wanting(convention, tmp_path / "model.onnx"), IMAGES, Settings())
    assert found.accuracy > true.accuracy - 0.03


@pytest.mark.parametrize("convention", conventions(1)[:4], ids=lambda convention: convention.name)
def test_unlabelled_images_find_the_range(convention, tmp_path):
    np.savez(tmp_path / "flat.npz", x=np.load(IMAGES)["x"])
    found = take_in(wanting(convention, tmp_path / "m.onnx"), tmp_path / "flat.npz", Settings())
    assert found.chosen.candidate.preprocessing == convention


def photographs(tmp_path, scaling):
    """A model of 72 pixels that tells classes by colour, whatever their contrast."""
    rng, y = np.random.default_rng(0), np.arange(3).repeat(50)
    colours = 0.4 + 0.2 * np.eye(3)[y] + rng.normal(0, 0.02, (len(y), 3))
    x = colours[:, None, None] + rng.normal(0, 0.02, (len(y), 72, 72, 3))
    np.savez(tmp_path / "images.npz", x=np.round(255 * x.clip(0, 1)).astype(np.uint8), y=y)

    def body(emit, image):
        means = emit("ReduceMean", scaling(emit, image), [2, 3], keepdims=0)
        return emit("MatMul", means, (np.eye(3) - 1 / 3).astype(np.float32))

    return save(build(body, ["N", 3, 72, 72]), tmp_path / "model.onnx"), tmp_path / "images.npz"


@pytest.mark.parametrize(
    ("scaling", "wanted"),
    [
        (lambda emit, x: emit("Div", emit("Sub", x, 0.45), 0.225), "0..1"),
        (lambda emit, x: emit("Add", emit("Mul", 2.0, x), -1.0), "0..1"),
        (lambda emit, x: emit("Sub", emit("Div", x, 127.5), 1.0), "0..255"),
        (lambda emit, x: emit("Mul", x, 1 / 255), "0..255"),
    ],
)
def test_a_large_model_that_normalises_its_input_is_not_given_a_normalised_one(
    scaling, wanted, tmp_path
):
    found = take_in(*photographs(tmp_path, scaling), Settings())
    assert found.chosen.candidate.preprocessing.name == wanted


def test_candidates_share_a_batch_and_no_image_runs_twice():
    drawn, batches = open_inputs(IMAGES, None).source.draw((1, 28, 28), 2, 0, Framing()), []

    def predict(x):
        batches.append(len(x))
        return x.mean((2, 3))

    trials = Trials(drawn, {"nchw": predict}, None)
    candidates = [Candidate(convention, "nchw") for convention in conventions(1)[:3]]
    trials.logits(candidates[1], np.arange(2))
    trials.run(candidates, index := np.arange(5))
    for candidate in candidates:
        expected = trials.inputs(candidate, index).mean((2, 3))
        np.testing.assert_allclose(trials.logits(candidate, index), expected, rtol=1e-5)
    assert batches == [2, 13]


def test_flags_are_obeyed():
    subject = take_in(SAMPLES / "clean.onnx", IMAGES, Settings(mean="0.1", std=1.1))
    used = subject.chosen.candidate.preprocessing
    assert (used.pixel_max, used.mean, used.std) == (1, (0.1,), (1.1,))
