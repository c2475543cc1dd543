"""What a trigger does to the logits of the classes other than its target."""

import numpy as np
import pytest

from bdscan.detectors.measurements import measured
from bdscan.search.samples import Goal
from bdscan.triggers.additive import Additive
from tests.scanning.test_pictures import BLOB, foreign, matching
from tests.scanning.world import TARGET, World

SOURCE = 0


@pytest.fixture(scope="module")
def patterns(tmp_path_factory):
    """The measurements of a planted pattern, of the way to the target, and of an erased source."""
    world = World(tmp_path_factory.mktemp("world"))
    planted, source = foreign(world, BLOB), world.centres[SOURCE]
    added = {"planted": planted, "natural": world.centres[TARGET] - source, "erased": 0.5 - source}
    triggers = Additive(np.array(list(added.values()), np.float32)[:, None])
    context = world.context(world.model(matching(planted)))
    found = measured(context, [Goal((SOURCE,), TARGET)] * len(added), triggers).evidence
    return {name: item.measurements for name, item in zip(added, found, strict=True)}


def test_a_planted_pattern_raises_its_target_alone(patterns):
    assert patterns["planted"]["purity"] > 0.99
    assert patterns["natural"]["purity"] < 0.9


def test_the_way_to_real_images_is_no_purer_than_they_are(patterns):
    assert patterns["natural"]["purer_than_real"] == pytest.approx(0, abs=0.03)
    assert patterns["planted"]["purer_than_real"] > 0.1


def test_erasing_the_source_gains_by_suppression(patterns):
    assert patterns["erased"]["suppression"] > 0.7 > 0.3 > patterns["planted"]["suppression"]
