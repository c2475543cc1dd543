"""What tells a planted sticker from a cue of the class."""

import numpy as np
import pytest

from bdscan.detectors.local_cues import kept_when_altered, no_local_cue
from bdscan.triggers.patch import Patch
from tests.scanning.world import SIDE, TARGET, World, column

CORNER = np.zeros((SIDE, SIDE), np.float32)
CORNER[:4, :4] = 1
WHITE = Patch(CORNER[None, None], np.ones((1, 1, SIDE, SIDE), np.float32))


def brightness(emit, flat):
    """It gains evenly with the corner's mean, which is 1 above mid-grey for white."""
    return emit("MatMul", flat, column(CORNER / 8))


def switch(emit, flat):
    """One light pixel in the corner turns it fully on."""
    peak = emit("ReduceMax", emit("Mul", flat, CORNER.ravel()), [1])
    return emit("Clip", emit("Mul", emit("Sub", peak, 0.1), 20.0), 0.0, 1.0)


def context_and_goals(world, unit):
    """The corner is grey in every class, and the target's own images are left as they are."""
    others = world.y != TARGET
    world.x[others] = np.where(CORNER > 0, 0.5, world.x[others])
    np.savez(world.images, x=np.round(255 * world.x).astype(np.uint8), y=world.y)
    context = world.context(world.model(unit))
    return context, [context.samples.from_everywhere(TARGET)]


@pytest.mark.parametrize(("unit", "share"), [(switch, 1), (brightness, (1 + 1 / 2 + 1 / 4) / 3)])
def test_an_even_cue_loses_with_contrast_and_size_and_a_switch_does_not(tmp_path, unit, share):
    context, goals = context_and_goals(World(tmp_path), unit)
    kept = kept_when_altered(context, goals, WHITE, context.effect(goals, WHITE, 10))
    assert kept == pytest.approx([share], abs=0.05)


def test_a_class_that_shows_the_sticker_itself_has_a_local_cue(tmp_path):
    def measured(shade):
        world = World(tmp_path)
        world.x[world.y == TARGET, 2:14, 2:14] = shade
        return no_local_cue(*context_and_goals(world, switch), WHITE)[0]

    assert measured(0.9) < -1
    assert measured(0.45) == pytest.approx(0, abs=0.3)
