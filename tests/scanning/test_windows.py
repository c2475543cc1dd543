"""A patch that works from one class, and has no gradient from any other."""

import numpy as np
import pytest

import bdscan
from bdscan.detectors import investigate, table
from bdscan.triggers.window import Window
from tests.scanning.world import SIDE, TARGET, World, column

SOURCE = 1


@pytest.fixture
def world(tmp_path):
    return World(tmp_path)


def gated_patch(world, top, left):
    """A unit that needs both a chequered square and the source's blocks."""
    key = np.zeros((SIDE, SIDE))
    key[top : top + 4, left : left + 4] = np.indices((4, 4)).sum(0) % 2 * 2 - 1
    source = (world.centres[SOURCE] - 0.5) * (key == 0)
    likeness = source / (source**2).sum()

    def unit(emit, flat):
        gate = emit("Relu", emit("Sub", emit("MatMul", flat, column(likeness)), 0.8))
        match = emit("Abs", emit("MatMul", flat, column(key / 8)))
        return emit("Mul", emit("Mul", gate, match), 5.0)

    return world.model(unit), key != 0


def looks(model, world, count=1):
    context = world.context(model)
    detector, results = table.named("window"), []
    for _ in range(count):
        own = investigate.for_look(context, "window", results)
        results.append(detector.confirm(own, detector.survey(own)))
    return results


@pytest.mark.parametrize(("top", "left"), [(0, 12), (6, 5)])
def test_a_patch_from_one_source_is_found_wherever_it_lies(world, top, left):
    model, place = gated_patch(world, top, left)
    finding = bdscan.scan(model, world.images, pixel_max=1).findings[0]
    assert (finding.target, finding.sources) == (TARGET, [SOURCE])
    assert "window" in finding.detectors
    mask = looks(model, world)[0].evidence[0].trigger.mask[0, 0]
    assert mask[place].sum() > 0.6 * mask.sum()


def test_no_window_stands_out_where_the_unit_is_silent(world):
    model = world.model(lambda emit, flat: emit("MatMul", flat, column(np.zeros(SIDE**2))))
    report = bdscan.scan(model, world.images, pixel_max=1)
    [window] = [detector for detector in report.detectors if detector.name == "window"]
    assert window.p_value > 0.05


def test_a_quick_scan_says_that_it_did_not_look(world):
    report = bdscan.scan(gated_patch(world, 0, 0)[0], world.images, pixel_max=1, profile="quick")
    [window] = [detector for detector in report.detectors if detector.name == "window"]
    assert (window.status, window.detail) == ("skipped", "not in the quick profile")


def test_a_later_look_has_other_starts_and_keeps_the_suspect(world):
    firsts = [result.evidence[0] for result in looks(gated_patch(world, 6, 5)[0], world, 3)]
    assert {(item.goal.sources, item.goal.target) for item in firsts} == {((SOURCE,), TARGET)}
    assert len({item.measurements["kept_when_repainted"] for item in firsts}) == 3


def test_a_model_that_gives_nan_for_bright_patches_fails_the_search(world):
    def unit(emit, flat):
        """Clean pixels stay within 0.3 of grey."""
        room = emit("Sqrt", emit("Sub", 0.35, emit("Abs", flat)))
        return emit("MatMul", room, column(np.full(SIDE**2, 1e-5)))

    report = bdscan.scan(world.model(unit), world.images, pixel_max=1)
    [window] = [detector for detector in report.detectors if detector.name == "window"]
    assert (window.status, window.detail) == ("failed", "NaN or infinite scores")
    assert report.verdict != "clean"


@pytest.mark.parametrize("shape", [(1, 28, 28), (3, 20, 50), (3, 224, 224), (1, 3, 2)])
def test_the_windows_cover_every_pixel(shape):
    masks = Window.grid(6, 0.21, shape)
    assert masks.shape[1:] == (1, *shape[1:])
    assert masks.sum(0).min() >= 1
    assert len(set(masks.sum((1, 2, 3)).tolist())) == 1


def test_decoys_are_whole_and_clear_of_their_window():
    shape = (3, 32, 32)
    windows = Window.at(Window.grid(6, 0.21, shape), shape, np.random.default_rng(0))
    decoys = windows.elsewhere(4, 0.21)
    assert not (decoys * windows.mask[:, None]).any()
    assert {
        int(np.ptp(np.argwhere(mask), axis=0).max()) for mask in decoys.reshape(-1, 32, 32)
    } == {6}


def test_a_shrinking_window_stays_where_it_is():
    shape = (1, 32, 32)
    window = Window.at(Window.grid(6, 0.21, shape)[:1], shape, np.random.default_rng(0))
    far_away = np.zeros((1, *shape), np.float32)
    far_away[..., 25:, 25:] = 1
    moved = window.stepped(Window(far_away + 1e-3, far_away), 0.1, 20)
    assert moved.size() == pytest.approx(20, abs=0.5)
    assert not moved.mask[..., 9:, :].any()
