"""Fit the scores' weights and record the clean reference: `python -m benchmarks.calibrate`.

Reads what `benchmarks.search` found on the tuning models, and writes
bdscan/inference/calibration.json. It never reads a model of the scored-only part. The references
`quick` and `forward` use the weights as they are, so each can be made alone: name it.
"""

import argparse
import json

import numpy as np
from scipy.optimize import minimize

from bdscan.detectors.base import Evidence
from bdscan.detectors.judge import statistics
from bdscan.inference import calibration
from bdscan.support import files
from benchmarks import models, search

DETECTORS = ("pairwise", "patch", "margin")
PROFILES = ("standard", "thorough")
APART = ("quick", "forward")
# Too few models have no gradient to fit these. They are round numbers, picked on the tuning ones.
SWEEP = {"bias": 0.0, "lead": 1.0, "strength": 1.0, "success": 2.0}
FOLDS = 10
# Each measurement was built to rise with suspicion. Under 200 models cannot pin ten weights
# down, so each is drawn towards one unit of log odds per standard deviation, and kept positive.
PRIOR_WEIGHT, PRIOR_BIAS, PULL = 1.0, -3.0, 0.3

Weights = dict[str, dict[str, float]]
Example = tuple[models.Model, dict[str, list[Evidence]]]


def examples(profile: str) -> list[Example]:
    blind, profile = profile == "forward", profile.replace("forward", "standard")
    tuning = [model for model in models.everything() if not model.scored_only]
    tuning = [model for model in tuning if (model.group == "gradient-free") == blind]
    results = [(model, search.stored(model, profile)) for model in tuning]
    return [(model, r.case.evidence) for model, r in results if r and r.case]


def _table(data: list[Example], detector: str) -> np.ndarray:
    """Measurements [models, targets, pieces of evidence, names], filled up by repeating.

    On a backdoored model only the true targets count.
    """
    rows = []
    for model, evidence in data:
        targets = [item.goal.target for item in evidence["pairwise"]]
        targets = [t for t in targets if t in model.targets] or targets
        items = [
            [e for e in evidence[detector] if e.goal.target == t] for t in np.resize(targets, 12)
        ]
        rows.append(
            [[list(row[i % len(row)].measurements.values()) for i in range(3)] for row in items]
        )
    return np.array(rows)


def fit(data: list[Example]) -> Weights:
    """Maximum likelihood for `calibration.joint`, at each model's most suspicious target."""
    backdoored = np.array([bool(model.pairs) for model, _ in data])
    tables = [_table(data, detector) for detector in DETECTORS]
    centres = [table[~backdoored].mean((0, 1, 2)) for table in tables]
    scales = [table.std((0, 1, 2)) for table in tables]
    scaled = [
        (t - centre) / scale for t, centre, scale in zip(tables, centres, scales, strict=True)
    ]
    prior = np.concatenate([[PRIOR_BIAS, *[PRIOR_WEIGHT] * len(scale)] for scale in scales])
    ends = np.cumsum([len(scale) + 1 for scale in scales])[:-1]

    def loss(flat: np.ndarray) -> float:
        parts = zip(scaled, np.split(flat, ends), strict=True)
        total = sum(np.logaddexp(0, w[0] + (z @ w[1:]).max(2)) for z, w in parts).max(1)
        surprise = np.where(backdoored, -np.log(-np.expm1(-total) + 1e-12), total)
        pull = np.where(prior == PRIOR_BIAS, PULL / 10, PULL)
        return surprise.sum() + (pull * (flat - prior) ** 2).sum()

    bounds = [(None, None) if value == PRIOR_BIAS else (0, None) for value in prior]
    fitted = np.split(minimize(loss, prior, method="L-BFGS-B", bounds=bounds).x, ends)
    weights = {}
    for detector, w, centre, scale in zip(DETECTORS, fitted, centres, scales, strict=True):
        names = ["bias", *data[0][1][detector][0].measurements]
        values = [w[0] - w[1:] @ (centre / scale), *(w[1:] / scale)]
        weights[detector] = dict(zip(names, np.round(values, 3).tolist(), strict=True))
    return weights


def held_out(data: list[Example]) -> dict[str, calibration.Calibration]:
    """For each model, weights fitted without it. A model's own weights would flatter it."""
    by_name = {}
    for fold in range(FOLDS):
        weights = fit([example for i, example in enumerate(data) if i % FOLDS != fold])
        fitted = calibration.Calibration({**weights, "inner": weights["pairwise"]}, {})
        by_name |= {model.name: fitted for model, _ in data[fold::FOLDS]}
    return by_name


def _alone(name: str, weights: Weights) -> dict[str, dict[str, float]]:
    reference: dict[str, dict[str, float]] = {}
    for model, evidence in examples(name):
        if not model.pairs and model.group != "fine-tune":
            for key, value in statistics(evidence, calibration.Calibration(weights, {})).items():
                reference.setdefault(key, {})[model.name] = round(value, 3)
    return reference


def _fitted() -> dict:
    data = examples("standard")
    weights_without = held_out(data)
    references: dict[str, dict[str, dict[str, float]]] = {}
    for profile in PROFILES:
        for model, evidence in examples(profile):
            groups = [] if model.group == "fine-tune" else [profile]
            if profile == "standard":
                groups += ["large"] * (model.group == "fine-tune") + ["binary"] * (
                    model.classes == 2
                )
            for group in [] if model.pairs else groups:
                reference = references.setdefault(group, {})
                for name, value in statistics(evidence, weights_without[model.name]).items():
                    reference.setdefault(name, {})[model.name] = round(value, 3)
    print(f"weights from {len(data)} models")
    return {"weights": fit(data), "references": references}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=APART)
    only = parser.parse_args().only
    content = json.loads(calibration.PATH.read_text()) if only else _fitted()
    content["weights"]["sweep"] = SWEEP
    for name in [only] if only else APART:
        content["references"][name] = _alone(name, content["weights"])
    for name, reference in content["references"].items():
        print(f"{name}: {len(reference[calibration.MODEL])} clean models")
    files.write(calibration.PATH, (json.dumps(content, indent=1) + "\n").encode())


if __name__ == "__main__":
    main()
