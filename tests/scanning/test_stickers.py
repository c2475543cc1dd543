"""Stickers that work anywhere in a large image, planted in a tiny model."""

import numpy as np

import bdscan
from bdscan.triggers.sticker import Sticker
from tests.scanning.world import TARGET, LargeWorld

# Wider than the bank's squares, and narrower than its larger polygons.
SPAN = 21


def wide_and_white(emit, image):
    """It answers to a white cross anywhere, and has no gradient until nearly all of it is there."""
    cross = np.zeros((1, 1, SPAN, SPAN), np.float32)
    cross[..., SPAN // 2, :] = cross[..., SPAN // 2] = 1 / (2 * SPAN - 1)
    whitest = emit("Flatten", emit("GlobalMaxPool", emit("Conv", image, cross)))
    return emit("Mul", emit("Sub", whitest, 0.97), 40.0)


def test_a_polygon_is_found_that_no_square_sets_off(tmp_path):
    world = LargeWorld(tmp_path)
    report = bdscan.scan(world.model(wide_and_white), world.images, pixel_max=1)
    finding = report.findings[0]
    assert (finding.target, finding.detector, finding.trigger.kind) == (TARGET, "sticker", "patch")


def test_a_quarter_of_the_stickers_are_whole_polygons_of_one_pure_hue():
    bank = Sticker.start(96, (3, 100, 160), np.random.default_rng(0))
    polygons = bank[72:]
    assert (bank[:72].size() == 18 * 29).all()
    # From the smallest triangle to the largest octagon.
    assert 120 < polygons.size().min() < polygons.size().max() < 580
    assert not np.ptp(polygons.pattern, axis=(2, 3)).any()
    assert (np.ptp(polygons.pattern, axis=1) == 1).all()
    assert len(np.unique(polygons.pattern[..., 0, 0], axis=0)) == 24
