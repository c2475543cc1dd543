"""The tuning models' measurements, as the checkout holds them."""

import json
from dataclasses import dataclass, field

from bdscan.detectors.plan import Plan
from bdscan.detectors.table import DETECTORS, named
from bdscan.inference.scores import Look
from benchmarks.paths import REFERENCE

PROFILES = ("standard", "quick")
"""Those that have a reference of their own."""


@dataclass(frozen=True, eq=False)
class Measured:
    name: str
    group: str
    family: str | None
    targets: list[int]
    data: str = ""
    architecture: str = ""
    side: int = 0
    classes: int = 0
    dense: bool = False
    looks: dict[str, list[Look]] = field(default_factory=dict)
    """By detector."""

    @property
    def large(self) -> bool:
        return Plan(self.side).large

    def weights_name(self, detector: str) -> str:
        return named(detector).weights_name(large=self.large)


def tables() -> dict[str, tuple[str, str]]:
    """For each file of measurements, its detector and the weights that read it."""
    return {
        detector.name + weights.removeprefix(detector.scored_as): (detector.name, weights)
        for detector in DETECTORS
        if detector.reference
        for weights in (detector.weights_name(large=False), detector.weights_name(large=True))
    }


def load(profile: str = "standard") -> list[Measured]:
    described = json.loads((REFERENCE / "models.json").read_text())
    models = {name: Measured(name, **facts) for name, facts in described.items()}
    for table, (detector, _) in tables().items():
        file = REFERENCE / f"{table}.json"
        rows = json.loads(file.read_text()) if file.exists() else {}
        names = rows.pop("measurements", [])
        for key, looks in rows.items():
            if key.startswith(f"{profile}/"):
                model = models[key.partition("/")[2]]
                known = {"few_rivals": 1 / max(model.classes - 1, 1), "dense": model.dense}
                model.looks[detector] = [
                    [(t, known | dict(zip(names, values, strict=True))) for t, *values in look]
                    for look in looks
                ]
    return [model for model in models.values() if model.looks]
