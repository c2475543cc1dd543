"""The graph's sums over a goal's images, against numpy's sums of each image's gradient."""

from dataclasses import replace

import numpy as np
import pytest

from bdscan.engines.base import Stamped
from bdscan.engines.calls import GradientCall
from bdscan.engines.ort import OrtEngine
from tests.engines.networks import network_of
from tests.graphs import small_cnn

POOL = np.random.default_rng(0).integers(0, 256, (20, 3, 8, 8), np.uint8)


def call(goals, images, masked, summed=True, resisting=False, pool=POOL):
    rng = np.random.default_rng(goals)
    add = rng.random((goals, 3, 8, 8), np.float32) / 4
    mask = rng.random((goals, 1, 8, 8), np.float32) / 2 if masked else None
    stamped = Stamped(pool, rng.integers(0, len(pool), (goals, images)), add, mask)
    return GradientCall(stamped, np.arange(goals) % 4, summed, resisting)


def assert_right(network, asked, answer):
    targets = asked.targets.repeat(asked.stamped.index.shape[1])
    expected = asked.answer(
        *OrtEngine(network).gradient(Stamped.of(asked.stamped.values()), targets)
    )
    for ours, theirs in zip(answer, expected, strict=True):
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.nanmax(np.abs(theirs)))


@pytest.mark.parametrize("fixed_batch", [None, 1, 7])
def test_calls_of_every_kind_share_batches_that_cut_through_goals(cnn, fixed_batch):
    calls = [
        call(9, 11, masked=True, resisting=True),
        call(3, 2, masked=True, summed=False),
        call(2, 70, masked=False),
        GradientCall(Stamped.of(POOL[:5] / np.float32(255)), np.arange(5) % 4),
        call(4, 3, masked=True, pool=POOL[::-1].copy()),
        call(5, 3, masked=True, resisting=True, pool=POOL / np.float32(300)),
    ]
    answers = OrtEngine(replace(cnn, fixed_batch=fixed_batch), threads=2).answer(calls)
    for asked, answer in zip(calls, answers, strict=True):
        assert_right(cnn, asked, answer)


def test_weights_keep_their_digits_where_every_image_has_flipped(cnn):
    sharp, asked = cnn.scaled(200.0), call(4, 5, masked=False, resisting=True)
    [[logits, by_add]] = OrtEngine(sharp).answer([asked])
    expected = asked.answer(*OrtEngine(sharp).gradient(asked.stamped, asked.targets))[1]
    won = (logits.argmax(2) == asked.targets[:, None]).all(1)
    assert 0 < np.abs(expected[won]).max() < 1e-8
    np.testing.assert_allclose(by_add[won], expected[won], atol=1e-3 * np.abs(expected[won]).max())


def test_one_gradient_a_goal_comes_back_and_the_pool_is_sent_once(cnn, traffic):
    engine, asked = OrtEngine(cnn, "cuda:0"), call(2, 50, masked=False)
    found = engine.goal_gradient(asked.stamped, asked.targets, resisting=True)
    assert traffic.received == found.logits.nbytes + asked.stamped.add.nbytes
    first = traffic.sent
    engine.goal_gradient(asked.stamped, asked.targets, resisting=True)
    assert traffic.sent == 2 * first - POOL.nbytes


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_nan_stays_with_its_goal():
    network = network_of(lambda e, x: small_cnn(e, e("Log", x)))
    asked = call(3, 2, masked=False)
    asked.stamped.add[1] = -1
    found = OrtEngine(network).goal_gradient(asked.stamped, asked.targets, resisting=False)
    assert np.isfinite(found.by_add).all((1, 2, 3)).tolist() == [True, False, True]
