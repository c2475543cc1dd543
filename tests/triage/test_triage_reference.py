"""The shipped reference follows from the stored measurements, and from the tuning models alone."""

import json
from dataclasses import replace

import pytest

from bdscan.triage import reference
from benchmarks import triage

ROWS = triage.stored()


def test_the_shipped_reference_follows_from_the_stored_measurements():
    shipped, fitted = json.loads(reference.PATH.read_text()), triage.fit(ROWS)
    assert fitted["weights"] == pytest.approx(shipped["weights"], abs=0.002)
    assert fitted["nulls"].keys() == shipped["nulls"].keys()
    for kind, scores in fitted["nulls"].items():
        assert scores == pytest.approx(shipped["nulls"][kind], abs=0.02)


def test_only_tuning_models_are_fitted_on():
    mislabelled = [r if r.part == "tune" else replace(r, targets=[]) for r in ROWS]
    assert mislabelled != ROWS
    assert triage.fit(mislabelled) == triage.fit([r for r in ROWS if r.part == "tune"])


def test_the_published_models_are_told_apart():
    figures = triage.accuracy(reference.shipped(), [r for r in ROWS if r.part in ("zoo", "field")])
    assert min(figures["clean"], figures["backdoored"]) > 20
    assert figures["AUC"] >= 0.85
