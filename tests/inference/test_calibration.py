import json

import numpy as np
import pytest

from bdscan.inference.calibration import MODEL, PATH, SMALLEST_P, Null, calibration, joint
from benchmarks.training.recipes import SCORED_CLEAN


@pytest.mark.parametrize("shape", ["exponential", "gumbel", "normal"])
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
def test_alpha_bounds_the_false_alarms_on_new_clean_models(shape, alpha):
    draw = getattr(np.random.default_rng(0), shape)
    alarms = [
        null.p_value(score) < alpha
        for null in (Null(tuple(draw(size=55))) for _ in range(400))
        for score in draw(size=25)
    ]
    assert alpha / 20 < np.mean(alarms) < 1.25 * alpha


def test_p_values_fall_as_scores_rise():
    null = Null(tuple(np.random.default_rng(0).normal(size=55)))
    p = [null.p_value(score) for score in np.linspace(-5, 50, 500)]
    assert (p[0], p[-1]) == (1, SMALLEST_P)
    assert np.diff(p).max() <= 0


def test_agreement_adds_up_and_blindness_costs_nothing():
    assert joint([2.0, -40.0]) == pytest.approx(2.0)
    assert joint([2.0, 2.0]) > 4
    assert np.isfinite(joint([-1000.0]))


@pytest.mark.parametrize("profile", ["quick", "standard", "thorough"])
def test_the_shipped_reference_supports_the_default_alpha(profile):
    nulls = calibration(profile).nulls
    assert set(nulls) == {MODEL, "pairwise", "patch", "margin", "inner"}
    assert max(null.supported for null in nulls.values()) < 0.03


def test_no_scored_only_model_is_in_the_reference():
    references = json.loads(PATH.read_text())["references"].values()
    ours = [n for reference in references for n in reference[MODEL] if n.startswith("clean_")]
    assert ours
    assert all(int(name[-3:]) not in SCORED_CLEAN for name in ours)
