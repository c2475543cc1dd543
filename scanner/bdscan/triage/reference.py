"""From measurements to scores and p-values. `benchmarks/triage.py` writes the data."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from bdscan.inference.calibration import Null
from bdscan.triage.measure import Measured

PATH = Path(__file__).with_name("reference.json")

_FEW_CLASSES = 4


def kind_of(measured: Measured) -> str:
    """Each kind has its own null. Among few classes, the others are a noisy yardstick."""
    if not measured.searched:
        return "weights only"
    return "few classes" if measured.classes <= _FEW_CLASSES else "usual"


@dataclass(frozen=True)
class Reference:
    weights: Mapping[str, float]
    nulls: Mapping[str, Null]

    @classmethod
    def of(cls, data: Mapping[str, Any]) -> "Reference":
        return cls(data["weights"], {kind: Null(tuple(own)) for kind, own in data["nulls"].items()})

    def scores(self, measured: Measured) -> dict[int, float]:
        """By target. A model's statistic is the largest."""
        return {
            target: sum(self.weights[name] * values[i] for name, values in measured.values.items())
            for i, target in enumerate(measured.targets)
        }


@cache
def shipped() -> Reference:
    return Reference.of(json.loads(PATH.read_text()))
