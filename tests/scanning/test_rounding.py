"""A quantised model is searched without its rounding only if that keeps its predictions."""

from dataclasses import replace

import numpy as np
import pytest

import bdscan
from bdscan.scanning.inconclusive import against_searching
from bdscan.scanning.intake import take_in
from tests.scanning.world import SIDE, World, column


@pytest.mark.parametrize(
    ("changed", "images", "refused"), [((), 16, False), ((0,), 32, False), ((0, 2, 4), 32, True)]
)
def test_rounding_that_changes_many_predictions_stops_the_search(
    tmp_path, monkeypatch, changed, images, refused
):
    world, seen = World(tmp_path), []
    model = world.model(lambda emit, flat: emit("MatMul", flat, column(np.zeros(SIDE**2))))
    subject = take_in(model, world.images, bdscan.Settings(pixel_max=1))
    subject = replace(subject, network=replace(subject.network, rounded=subject.network.model))

    def rounded(x):
        seen.extend(x)
        logits = subject.engine.logits(x)
        return np.where(np.isin(logits.argmax(1), changed)[:, None], -logits, logits)

    monkeypatch.setattr(subject.engine, "real_logits", rounded)
    reasons = list(against_searching(subject))
    assert ["Without its rounding" in reason for reason in reasons] == [True] * refused
    assert len(seen) == images
