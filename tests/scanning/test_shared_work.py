"""Work that is done once for several goals gives what it gives for each alone."""

import numpy as np
import pytest

from bdscan.detectors.measurements import measured
from bdscan.search import samples
from bdscan.search.descent import PerGoal
from bdscan.search.samples import Effort, Goal
from bdscan.triggers.additive import Additive
from tests.scanning.world import SIDE, World, column


@pytest.fixture
def context(tmp_path):
    world = World(tmp_path)
    silent = world.model(lambda emit, flat: emit("MatMul", flat, column(np.zeros(SIDE**2))))
    return world.context(silent)


@pytest.mark.parametrize("goals_a_chunk", [1, 2, 3])
def test_each_goal_ends_at_its_own_size(context, monkeypatch, goals_a_chunk):
    monkeypatch.setattr(samples, "_VALUES_A_CHUNK", goals_a_chunk * 2 * SIDE**2)
    goals = [context.samples.from_everywhere(target) for target in range(3)]
    schedule = PerGoal(Effort(3, 2), (2, 2), (0.5, 0.2), factors=(0.1, 0.3, 0.2))
    start = Additive.start(3, context.samples.shape, context.rng)
    assert context.descend(goals, start, schedule).size() == pytest.approx([0.2, 0.6, 0.4])


def test_a_trigger_from_all_classes_is_not_tried_on_them_twice(context):
    def cost_and_reach(goal):
        trigger = Additive(np.full((1, 1, SIDE, SIDE), 0.1, np.float32))
        measured(context, [goal], trigger)  # the clean images run once, here
        counts = [context.engine.cost.forward_images]
        for everywhere in (False, True):
            [item] = measured(context, [goal], trigger, everywhere=everywhere).evidence
            counts.append(context.engine.cost.forward_images)
        return np.diff(counts, 2).item(), item.measurements["works_everywhere"]

    wide, narrow = map(cost_and_reach, (context.samples.from_everywhere(2), Goal((0,), 2)))
    assert (wide[0], narrow[0]) == (0, context.plan.measured)
    assert wide[1] == pytest.approx(narrow[1], abs=1e-4)
