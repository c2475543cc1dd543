"""From scores to p-values.

No null fitted within one model holds across models, so the null is empirical: the scores that
the same searches gave on many clean models. `benchmarks/calibrate.py` writes the data.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from bdscan.inference.scores import Weights

PATH = Path(__file__).with_name("calibration.json")
MODEL = "model"
"""The name of the joint statistic among the detectors' own."""

SMALLEST_P = 1e-6

UNLIKE_FACTOR = 3.0
"""What p-values are multiplied by for a model that is unlike the reference models."""

# The share of the reference, from the top, to which the exponential tail is fitted.
_TAIL = 0.3
# A trait is unusual if it is this many times beyond those of all the reference models.
_BEYOND = 2.0


@dataclass(frozen=True)
class Null:
    """The distribution of one statistic on clean models."""

    scores: tuple[float, ...]

    @property
    def supported(self) -> float:
        """The smallest p-value that counting supports. Smaller ones are extrapolated."""
        return 1 / (len(self.scores) + 1)

    @property
    def strong(self) -> float:
        """The p-value below which evidence is strong. Clean models do just pass the reference."""
        return self.supported / 3

    def p_value(self, score: float) -> float:
        """The share of clean models that score as high. Past them all, an exponential tail."""
        ranked = np.sort(self.scores)[::-1]
        count = max(2, round(_TAIL * len(ranked)))
        edge = ranked[count]
        higher = int((ranked >= score).sum())
        if higher:
            return (1 + higher) * self.supported
        # Averaged over what `count` values leave unknown about its scale, the tail is a Lomax.
        excess = max(float((ranked[:count] - edge).sum()), 1e-9)
        beyond = (1 + (score - ranked[0]) / excess) ** -count
        return max(SMALLEST_P, float(self.supported * beyond))


@dataclass(frozen=True)
class Calibration:
    weights: Mapping[str, Weights]
    """By detector."""
    nulls: Mapping[str, Mapping[str, Null]]
    """By reference: of the joint statistic, and of each detector's own score."""
    band: tuple[float, float]
    """The statistics between which a verdict is in doubt."""
    traits: Mapping[str, tuple[float, float]]
    """The range of each trait among the clean reference models."""

    def unlike(self, traits: Mapping[str, float]) -> list[str]:
        """The traits in which a model lies far outside the reference."""
        ranges = {name: self.traits[name] for name in traits}
        return [
            name
            for name, (low, high) in ranges.items()
            if not low / _BEYOND <= traits[name] <= high * _BEYOND
        ]


@cache
def calibration() -> Calibration:
    data = json.loads(PATH.read_text())
    nulls = {
        reference: {name: Null(tuple(scores)) for name, scores in own.items()}
        for reference, own in data["nulls"].items()
    }
    return Calibration(data["weights"], nulls, tuple(data["band"]), data["traits"])
