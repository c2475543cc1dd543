"""A classifier of the clean images alone tells a part of the target from a foreign pattern."""

import numpy as np
import pytest

from bdscan.search.samples import Goal, Samples
from bdscan.search.surrogate import Surrogate
from bdscan.triggers.patch import Patch

GOAL, EACH = Goal((0,), 1), 30


def samples_of(pool):
    labels = np.arange(3).repeat(EACH)
    own = {label: np.flatnonzero(labels == label) for label in range(3)}
    halves = [{label: index[half::2] for label, index in own.items()} for half in (0, 1)]
    return Samples(pool, np.eye(3, dtype="f")[labels], labels, *halves)


def square(shape, corner):
    """A quarter of the side, in one of the four corners."""
    (top, left), (height, width) = divmod(corner, 2), (side // 4 for side in shape[1:])
    mask = np.zeros((1, 1, *shape[1:]), "f")
    mask[..., 3 * top * height :, 3 * left * width :][..., :height, :width] = 1
    return mask


@pytest.mark.parametrize("shape", [(1, 28, 28), (3, 20, 33), (3, 97, 128)], ids=str)
def test_only_a_part_of_the_target_moves_it(shape):
    noise = np.random.default_rng(0).uniform(0, 60, (3, EACH, *shape))
    marks = np.stack([square(shape, corner) for corner in range(3)])
    surrogate = Surrogate(samples_of((noise + 190 * marks).reshape(-1, *shape).astype(np.uint8)))
    natural, foreign = (Patch(square(shape, c), np.full((1, *shape), 0.85, "f")) for c in (1, 3))

    assert min(surrogate.transfer(GOAL, natural)) > 0.3
    assert np.abs(surrogate.transfer(GOAL, foreign)).max() < 0.1
    assert surrogate.likeness(GOAL, natural) > surrogate.likeness(GOAL, foreign) + 0.4


@pytest.mark.parametrize("shape", [(1, 2, 2), (3, 1, 40), (1, 28, 28)], ids=str)
def test_blank_and_tiny_images_give_numbers(shape):
    surrogate = Surrogate(samples_of(np.zeros((3 * EACH, *shape), np.uint8)))
    white = Patch(np.ones((1, 1, *shape[1:]), "f"), np.ones((1, *shape), "f"))
    assert surrogate.transfer(GOAL, white) == [0, 0, 0]
    assert surrogate.likeness(GOAL, white) == 0
