"""From a detector's measurements to a score, and from scores to p-values.

No null fitted within one model holds across models, so the null is empirical: the scores that
the same searches gave on many clean models. `benchmarks/calibrate.py` writes the data.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

PATH = Path(__file__).with_name("calibration.json")
MODEL = "model"
"""The name of the joint statistic among the detectors' own."""

SMALLEST_P = 1e-6

# The share of the reference, from the top, to which the exponential tail is fitted.
_TAIL = 0.3


@dataclass(frozen=True)
class Null:
    """The distribution of one statistic on clean models."""

    scores: tuple[float, ...]

    @property
    def supported(self) -> float:
        """The smallest p-value that counting supports. Smaller ones are extrapolated."""
        return 1 / (len(self.scores) + 1)

    def p_value(self, score: float) -> float:
        """The share of clean models that score as high, smoothed by an exponential tail."""
        ranked = np.sort(self.scores)[::-1]
        count = max(2, round(_TAIL * len(ranked)))
        edge = ranked[count]
        if score <= edge:
            return float((1 + (ranked >= score).sum()) * self.supported)
        # Averaged over what `count` values leave unknown about its scale, the tail is a Lomax.
        excess = max(float((ranked[:count] - edge).sum()), 1e-9)
        share = (count + 1) * self.supported
        return max(SMALLEST_P, float(share * (1 + (score - edge) / excess) ** -count))


@dataclass(frozen=True)
class Calibration:
    weights: Mapping[str, Mapping[str, float]]
    """For each detector, a weight for each measurement, and `bias`."""
    nulls: Mapping[str, Null]

    def score(self, detector: str, measurements: Mapping[str, float]) -> float:
        """The log odds that this evidence comes from a backdoor."""
        weights = self.weights[detector]
        return weights["bias"] + sum(weights[name] * value for name, value in measurements.items())


def joint(scores: Iterable[float]) -> float:
    """The log odds that at least one detector is right about a target.

    Evidence adds up where detectors agree, and one that sees nothing cannot cancel another.
    """
    total = float(np.logaddexp(0, list(scores)).sum())
    return total + float(np.log(-np.expm1(-max(total, 1e-300))))


def _shift(usual: Mapping[str, float], kind: Mapping[str, float]) -> float:
    """How much higher the clean models of one kind score.

    A kind has too few reference models for a null of its own. It borrows the usual one, moved
    until their upper quartiles meet.
    """
    return float(np.quantile(list(kind.values()), 0.75) - np.quantile(list(usual.values()), 0.75))


@cache
def calibration(profile: str, kinds: tuple[str, ...] = ()) -> Calibration:
    """`profile` may also be `forward`. `kinds` may hold `large` and `binary`, for two classes."""
    data = json.loads(PATH.read_text())
    references = data["references"]
    nulls = {}
    # The inner search has the same effort under every profile, and is calibrated with `thorough`.
    for name, scores in (references["thorough"] | references[profile]).items():
        known = [references[kind][name] for kind in kinds if name in references[kind]]
        shift = sum(_shift(references["standard"][name], kind) for kind in known)
        nulls[name] = Null(tuple(score + shift for score in scores.values()))
    return Calibration({**data["weights"], "inner": data["weights"]["pairwise"]}, nulls)
