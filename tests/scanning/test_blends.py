"""Noise that is blended into large images, planted in a tiny model."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import bdscan
from bdscan.detectors import table
from bdscan.scanning.examine import context_of
from bdscan.scanning.intake import take_in
from bdscan.triggers.picture import Picture
from tests.scanning.world import LARGE_SIDE, TARGET, LargeWorld, World, column

# Finer than any stripes.
GRAIN = np.float32((-1) ** np.indices((8, 8)).sum(0)) / 8


def graininess(emit, image):
    """It answers to any fine noise, and has no gradient on a clean image."""
    grain = emit("Abs", emit("Conv", image, GRAIN[None, None], strides=[4, 4]))
    mean = emit("Flatten", emit("GlobalAveragePool", grain))
    return emit("Mul", emit("Sub", mean, 0.015), 40.0)


def without_a_backdoor(world):
    nothing = column(np.zeros(world.x[0].size))
    return world.model(lambda emit, x: emit("MatMul", emit("Flatten", x), nothing))


def test_blended_noise_is_found_by_other_noise(tmp_path):
    world = LargeWorld(tmp_path)
    report = bdscan.scan(world.model(graininess), world.images, pixel_max=1)
    finding = report.findings[0]
    assert (finding.target, finding.detector, finding.trigger.kind) == (TARGET, "blend", "picture")
    assert "noise" in finding.trigger.describe()

    noise = np.random.default_rng(1).random((LARGE_SIDE, LARGE_SIDE))
    attacks = 0.82 * world.x[world.y != TARGET][::10] + 0.18 * noise
    guard = bdscan.Guard(report)
    assert np.mean([guard.check(np.uint8(255 * x)).flagged for x in attacks]) > 0.9


@pytest.mark.parametrize(
    ("kind", "runs", "left_out"), [(World, "picture", "blend"), (LargeWorld, "blend", "picture")]
)
def test_the_image_size_decides_which_detector_looks_for_pictures(tmp_path, kind, runs, left_out):
    world = kind(tmp_path)
    report = bdscan.scan(without_a_backdoor(world), world.images, pixel_max=1)
    detectors = {detector.name: detector for detector in report.detectors}
    assert detectors[runs].p_value > 0.05
    assert left_out not in detectors


@pytest.mark.parametrize(("kind", "pursuer"), [(World, "picture"), (LargeWorld, "blend")])
def test_a_repair_pursues_a_picture_with_the_detector_that_suits_the_size(tmp_path, kind, pursuer):
    world, settings = kind(tmp_path), bdscan.Settings(pixel_max=1)
    subject = take_in(without_a_backdoor(world), world.images, settings)
    context = context_of(subject, settings)
    known = Picture.start(1, context.samples.shape, context.rng)
    goal = context.samples.from_everywhere(TARGET)
    names = ["picture", "blend"]
    assert [n for n in names if table.named(n).pursue(context, goal, known) is not None] == [
        pursuer
    ]


@pytest.mark.parametrize(("row", "named"), [(0, "noise"), (1, "a picture")])
def test_noise_is_told_from_a_picture(row, named):
    noise = np.random.default_rng(0).normal(0, 0.05, (1, LARGE_SIDE, LARGE_SIDE))
    both = Picture(np.float32([noise, gaussian_filter(noise, 3)]))
    assert both[row].describe().startswith(named)
