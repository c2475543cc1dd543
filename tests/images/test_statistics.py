"""A mean and std that no convention has are fitted, and only when they are needed."""

import numpy as np
import onnx_ir as ir
import pytest

from bdscan.graph import edit
from bdscan.images.preprocessing import Preprocessing
from bdscan.scanning.intake import take_in
from bdscan.settings import Settings
from tests.conftest import SAMPLES
from tests.graphs import save

IMAGES = SAMPLES / "images.npz"


def wanting(steps, path, channels=1):
    """The clean sample, behind nodes that undo `steps`. In colour it sees the channels' mean."""
    model = ir.load(SAMPLES / "clean.onnx")
    old = model.graph.inputs[0]
    new = ir.val("wanted", old.dtype, ["N", channels, *old.shape[2:]])
    emit, (scale, shift) = edit.at_start(model.graph), steps.affine(channels)
    pixels = emit("Clip", emit("Div", emit("Sub", new, shift), scale), -3.0, 4.0)
    mean = np.full((1, channels, 1, 1), 1 / channels, np.float32)
    edit.feed(model.graph, old, new, emit("Conv", pixels, mean))
    return save(model, path)


@pytest.fixture(scope="module")
def true():
    return take_in(SAMPLES / "clean.onnx", IMAGES, Settings(pixel_max=1))


@pytest.mark.parametrize("seed", range(10))
def test_random_unusual_statistics_come_within_two_points(seed, true, tmp_path):
    rng, channels = np.random.default_rng(seed), (1, 3)[seed % 2]
    mean = rng.uniform(0.05, 0.9) + rng.uniform(-0.05, 0.05, channels)
    std = np.exp(rng.uniform(np.log(0.05), np.log(0.7))) * rng.uniform(0.8, 1.2, channels)
    model = wanting(Preprocessing("", 1, tuple(mean), tuple(std)), tmp_path / "m.onnx", channels)
    assert take_in(model, IMAGES, Settings()).accuracy >= true.accuracy - 0.02


def test_fitted_statistics_come_back_as_flags(tmp_path):
    model = wanting(Preprocessing("", 1, (0.75,), (0.1,)), tmp_path / "m.onnx")
    found = take_in(model, IMAGES, Settings())
    used = found.chosen.candidate.preprocessing
    assert used.name == "fitted to the images"
    again = take_in(model, IMAGES, Settings(pixel_max=1, mean=used.mean, std=used.std))
    np.testing.assert_allclose(again.samples.logits, found.samples.logits, atol=1e-4)


@pytest.mark.parametrize("name", ["clean", "backdoored"])
def test_an_ordinary_model_keeps_its_convention_at_little_cost(name):
    subject = take_in(SAMPLES / f"{name}.onnx", IMAGES, Settings())
    assert subject.chosen.candidate.preprocessing.name == "0..1"
    assert subject.engine.cost.gradient_images <= 72
