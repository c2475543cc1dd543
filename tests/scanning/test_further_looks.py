"""A verdict that is in doubt sends detectors to look again."""

from dataclasses import replace

import pytest

import bdscan
from bdscan.detectors import investigate
from bdscan.inference.calibration import calibration

ALWAYS, NEVER = (-1e9, 1e9), (1e9, 1e9)


def stages(monkeypatch, planted, profile, band):
    monkeypatch.setattr(investigate, "calibration", lambda: replace(calibration(), band=band))
    seen = set()
    bdscan.scan(
        planted.clean, planted.images, profile=profile, progress=lambda stage, _: seen.add(stage)
    )
    return {stage.partition(":")[0] for stage in seen}


@pytest.mark.parametrize("profile", ["standard", "quick"])
def test_only_a_doubt_costs_a_further_look(monkeypatch, planted, profile):
    assert "Looking again" in stages(monkeypatch, planted, profile, ALWAYS)
    assert "Looking again" not in stages(monkeypatch, planted, profile, NEVER)


def test_the_test_of_the_paper_takes_no_further_look(monkeypatch, planted):
    seen = stages(monkeypatch, planted, "paper", ALWAYS)
    assert "Survey" in seen
    assert "Looking again" not in seen
