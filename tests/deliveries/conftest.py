import pytest

import bdscan
from bdscan.scanning.verdict import Outcome
from tests.graphs import build, save
from tests.planted import SIDE


@pytest.fixture
def write(tmp_path):
    """Saves `body(emit, x)` for the planted model's images, after `change(model)`."""

    def make(body, shape=("N", 1, SIDE, SIDE), change=None, name="model.onnx", **options):
        model = build(body, shape, **options)
        if change:
            change(model)
        return save(model, tmp_path / name)

    return make


@pytest.fixture
def unsearched(planted, monkeypatch):
    """A scan whose searches find nothing, so that all else decides the verdict."""
    monkeypatch.setattr("bdscan.scanning.scan.outcome_of", lambda *_: Outcome(p_value=0.3))

    def scan(model, images=planted.images, **options):
        return bdscan.scan(model, images, **{"pixel_max": 1, "profile": "quick"} | options)

    return scan
