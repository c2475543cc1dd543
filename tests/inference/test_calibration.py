import json

import numpy as np
import pytest

from bdscan.inference import scores
from bdscan.inference.calibration import MODEL, PATH, SMALLEST_P, Null, calibration
from benchmarks import calibrate, measured
from benchmarks.paths import REFERENCE

WEIGHTS = {"bias": -1.0, "lead": 2.0}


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


def test_p_values_fall_as_scores_rise_and_never_undercut_the_count():
    null = Null(tuple(np.random.default_rng(0).normal(size=55)))
    p = [null.p_value(score) for score in np.linspace(-5, 50, 500)]
    assert (p[0], p[-1]) == (1, SMALLEST_P)
    assert np.diff(p).max() <= 0
    assert null.p_value(max(null.scores)) == pytest.approx(2 / 56)


def test_evidence_just_past_the_reference_is_not_yet_strong():
    null = calibration().nulls["standard"][MODEL]
    near, far = (null.p_value(max(null.scores) + past) for past in (0.3, 2))
    assert far < null.strong < near < null.supported


def test_agreement_adds_up_and_blindness_costs_nothing():
    assert scores.joint([2.0, -40.0]) == pytest.approx(2.0)
    assert scores.joint([2.0, 2.0]) > 4
    assert np.isfinite(scores.joint([-1000.0]))


def test_looks_are_averaged_and_a_target_that_one_passed_over_gets_its_lowest_score():
    first, second = [(3, {"lead": 2}), (5, {"lead": 0})], [(3, {"lead": 1}), (7, {"lead": 3})]
    assert scores.by_target(WEIGHTS, [first, second]) == {3: 2, 5: 0, 7: 2}


def test_only_a_verdict_in_doubt_gets_a_second_look():
    found = {"patch": {1: 1.0}, "wave": {2: 0.5}, "tone": {2: -6.0}}
    assert scores.in_doubt(found, (0, 4)) == ["patch", "wave"]
    assert scores.in_doubt(found, (2, 4)) == scores.in_doubt(found, (-4, 0)) == []


def test_the_shipped_calibration_follows_from_the_stored_measurements():
    shipped, fitted = json.loads(PATH.read_text()), calibrate.calibrated()
    assert (shipped["traits"], list(shipped["nulls"])) == (fitted["traits"], list(fitted["nulls"]))
    assert shipped["band"] == pytest.approx(fitted["band"], abs=0.05)
    for part in ("weights", "nulls"):
        for key, own in fitted[part].items():
            assert list(shipped[part][key]) == list(own)
            for name, values in own.items():
                assert shipped[part][key][name] == pytest.approx(values, abs=0.05, rel=0.01)


def test_the_reference_has_every_look_that_a_scan_would_take():
    assert calibrate.missing_looks() == []
    clean = [m for m in measured.load() if not m.family and "patch" in m.looks]
    assert [m.name for m in clean if not {"window", "wave", "tone"} <= set(m.looks)] == []


def test_every_reference_supports_the_default_alpha():
    assert max(nulls[MODEL].supported for nulls in calibration().nulls.values()) < 0.03


def test_no_scored_only_model_is_in_the_reference():
    published = json.loads((REFERENCE.parent / "published.json").read_text())
    set_aside = {model["name"] for model in published if model["split"] == "scored"}
    names = {model.name for profile in ("standard", "quick") for model in measured.load(profile)}
    assert set_aside
    assert not [name for name in names if name in set_aside or "_scored_" in name]


def test_a_model_far_outside_the_reference_is_unlike_it():
    assert calibration().unlike({"number of classes": 10, "image size": 32}) == []
    assert calibration().unlike({"number of classes": 1000, "image size": 32}) == [
        "number of classes"
    ]
