"""What every family owes to searches, findings and trigger files."""

import numpy as np
import pytest

from bdscan import ScanError
from bdscan.report.trigger import Trigger as Stored
from bdscan.triggers.additive import Additive
from bdscan.triggers.blend import Blend
from bdscan.triggers.mix import Mix
from bdscan.triggers.patch import CoarsePatch
from bdscan.triggers.picture import Picture
from bdscan.triggers.sticker import Sticker
from bdscan.triggers.tone import LARGEST, Tone
from bdscan.triggers.warp import Warp
from bdscan.triggers.wave import AMPLITUDE, Wave

SHAPES = [(1, 28, 28), (3, 20, 33), (3, 97, 128)]


def images(shape, count=6):
    coarse = np.random.default_rng(1).uniform(0.2, 0.8, (count, *shape))
    return (np.round(255 * coarse) / 255).astype(np.float32)


def some(family, shape, count=3):
    rng = np.random.default_rng(0)
    made = family.start(count, shape, rng)
    if family in (Additive, Picture):
        return made.map(lambda zeros: rng.normal(0, 0.05, zeros.shape).astype(np.float32))
    if family is Mix:
        return Mix(made.place, made.donor, rng.integers(0, 256, (count, 1, *shape), np.uint8))
    return made


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("family", [Additive, Sticker, Picture, Blend, Wave, Warp, Tone, Mix])
def test_a_trigger_survives_its_file(family, shape):
    trigger, x = some(family, shape), images(shape)
    stored = Stored.read(Stored.recovered(trigger[1], x).file())
    expected = trigger.stamp(np.stack([x] * 3))[1].clip(0, 1).transpose(0, 2, 3, 1)
    pixels = x.transpose(0, 2, 3, 1)
    assert np.abs(expected - pixels).max() > 0.02
    assert stored.apply(pixels) == pytest.approx(expected, abs=1e-5)
    assert stored.apply(pixels[0]) == pytest.approx(expected[0], abs=1e-5)
    assert (stored.kind, stored.describe()) == (family.kind, trigger[1].describe())
    assert np.ptp(stored.picture()) > 0.1

    mask, add = stored.arrays()
    error = np.abs((pixels * (1 - mask) + add).clip(0, 1) - expected).mean()
    assert (mask.shape, add.dtype) == (pixels.shape[1:], np.float32)
    assert stored.exact == (family in (Additive, Sticker, Picture, Blend, Wave))
    assert error < (1e-6 if stored.exact else np.abs(pixels - expected).mean())


@pytest.mark.parametrize("family", [Sticker, Blend, Wave, Warp, Tone])
def test_a_mutation_changes_a_trigger_and_keeps_it_in_bounds(family):
    shape, rng = SHAPES[1], np.random.default_rng(0)
    first = trigger = some(family, shape, 8)
    for _ in range(30):
        trigger = trigger.mutated(0.6, shape, rng)
    x = np.stack([images(shape)] * 8)
    assert (np.abs(trigger.stamp(x) - first.stamp(x)).max((1, 2, 3, 4)) > 0.01).all()
    assert trigger.size().max() <= 1.5 * max(first.size().max(), LARGEST)


def test_harmonics_that_fall_on_each_other_make_no_stronger_wave():
    shape, rng = (1, 32, 32), np.random.default_rng(0)
    profile = np.tile(np.float32([[0, 1], [0, 0], [0, 1]]), (50, 1, 1)) * AMPLITUDE / 2**0.5
    waves = Wave(np.tile(np.float32([0, 16]), (50, 1)), np.zeros(50, np.float32), profile)

    def amplitudes(waves):
        return np.sqrt(2 * (waves.stamp(np.zeros((50, 1, *shape), "f")) ** 2).mean((1, 2, 3, 4)))

    assert amplitudes(waves).min() > 1.9 * AMPLITUDE
    assert amplitudes(waves.mutated(0.01, shape, rng)).max() < 1.001 * AMPLITUDE


def test_a_slow_wave_is_stronger_than_a_fast_one():
    waves = Wave.start(64, (1, 128, 128), np.random.default_rng(0))
    sizes = 255 * waves.size()[np.argsort(np.hypot(*waves.cycles.T))]
    assert (sizes[0], sizes[-1]) == pytest.approx((32, 12), rel=0.05)
    assert np.median(np.diff(sizes)) <= 0


def test_descent_on_a_filter_reaches_its_goal_along_rising_curves():
    shape = SHAPES[1]
    x = np.stack([images(shape)] * 2)
    lifted, inverted = 0.3 + 0.7 * x[0], 1 - x[0]
    wanted = np.stack([lifted, inverted])
    tone = some(Tone, shape, 2).plausible()
    for rate in np.geomspace(0.6, 0.02, 40):
        tone = tone.stepped(tone.gradient(x, wanted - tone.stamp(x)).heading(), rate, LARGEST)
    assert np.abs(tone.stamp(x) - wanted)[0].mean() < 0.015
    assert np.diff(tone.curves + np.linspace(0, 1, 5)).min() >= 0
    assert tone.size().max() <= 1.001 * LARGEST


@pytest.mark.parametrize("shape", SHAPES[:2], ids=str)
def test_photographic_filters_rise_and_mostly_lift_the_blacks(shape):
    tones = Tone.photographic(50, shape, np.random.default_rng(0))
    assert np.diff(tones.curves + np.linspace(0, 1, 5)).min() >= 0
    assert tones.size().max() <= 1.001 * LARGEST
    assert np.median(tones.curves[..., 0]) > 0.05
    assert tones.saturation.any() == (shape[0] == 3)


def test_a_turned_wave_keeps_its_period_on_an_oblong_image():
    wave = Wave(np.float32([[0, 8]]), np.zeros(1, np.float32), np.float32([[[AMPLITUDE, 0]]]))
    assert np.abs(wave.turned((1, 20, 40)).cycles).tolist() == [[4, 0]]


def test_the_gradient_of_a_warp_predicts_a_small_change():
    shape, rng = SHAPES[1], np.random.default_rng(0)
    warp, x = some(Warp, shape, 2), np.stack([images(shape)] * 2)
    weights = rng.normal(size=x.shape).astype(np.float32)
    weights[..., [0, 1, -2, -1], :] = weights[..., [0, 1, -2, -1]] = 0  # where shifts are clipped
    gradient = warp.gradient(x, weights).flow
    step = 1e-3 * gradient / np.abs(gradient).max()
    after, before = (Warp(warp.flow + s).stamp(x).astype(float) for s in (step, -step))
    assert ((after - before) * weights).sum() / 2 == pytest.approx(
        (gradient * step).sum(), rel=0.05
    )


def test_a_coarse_patch_stays_made_of_cells():
    rng = np.random.default_rng(0)
    patch = CoarsePatch.start(1, (3, 120, 122), rng)
    pull = patch.from_layers(
        rng.normal(size=patch.pattern.shape), rng.normal(size=patch.mask.shape)
    )
    patch = patch.stepped(pull, 0.25, 200)
    assert patch.size() == pytest.approx(200, rel=0.05)
    assert (patch.mask[..., ::3, :] == patch.mask[..., 2::3, :]).all()


def test_what_a_trigger_cannot_take_raises_a_scan_error():
    stored = Stored.recovered(some(Wave, SHAPES[0]), images(SHAPES[0]))
    for wrong in (np.zeros((30, 30, 1)), np.full((28, 28, 1), 255, np.uint8)):
        with pytest.raises(ScanError, match=r"pixels in 0\.\.1"):
            stored.apply(wrong)
    with pytest.raises(ScanError, match="no trigger file"):
        Stored.read(b"text")
    with pytest.raises(ScanError, match="knows no 'glitter'"):
        stored.model_copy(update={"kind": "glitter"}).describe()


def test_a_mix_is_varied_in_both_orders():
    shape, rng = (1, 8, 8), np.random.default_rng(0)
    left = Mix(np.array([0]), np.array([1]), np.full((1, 1, *shape), 255, np.uint8))
    black = np.zeros((1, *shape), np.float32)
    rows = {tuple(left.varied(shape, rng).apply(black)[0, 0, 0, ::7]) for _ in range(20)}
    assert {(1, 0), (0, 1)} <= rows
