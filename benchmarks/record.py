"""Copy the tuning models' measurements into the checkout: `python -m benchmarks.record`.

`benchmarks/reference` then holds all that `benchmarks.calibrate` needs: one file a detector, or two
if it has weights by size, and one that describes the models. A model with no results in the cache
keeps its rows, and is counted: after a change to a search, that detector's count must be 0.
"""

import json

from bdscan.detectors.investigate import FURTHER_ROUNDS
from bdscan.detectors.plan import Plan
from bdscan.detectors.table import DETECTORS, named
from bdscan.support import files
from benchmarks import cache, models
from benchmarks.measured import PROFILES, tables
from benchmarks.paths import REFERENCE
from benchmarks.runs import Run
from benchmarks.weights import READS


def _write(name: str, rows: dict[str, object]) -> None:
    lines = [
        f"{json.dumps(key)}:{json.dumps(row, separators=(',', ':'))}" for key, row in rows.items()
    ]
    files.write(REFERENCE / f"{name}.json", ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def _rows(name: str, scored_as: str, tuning: list[models.Model]) -> dict[str, object]:
    """By profile and model, each look's suspects: the target, then the measurements."""
    rows: dict[str, object] = {}
    for profile in PROFILES:
        for model in tuning:
            if named(name).weights_name(large=Plan(model.side).large) != scored_as:
                continue
            run = Run(model, profile)
            looks = [cache.read(run.path(name, number)) for number in range(1 + FURTHER_ROUNDS)]
            evidence = [look.result.evidence for look in looks if look and not look.failed]
            if evidence and evidence[0]:
                names = rows.setdefault("measurements", READS.get(scored_as, "score").split())
                rows[f"{profile}/{model.name}"] = [
                    [[e.goal.target, *(round(e.measurements[n], 2) for n in names)] for e in look]
                    for look in evidence
                ]
    return rows


def _merged(name: str, rows: dict[str, object]) -> dict[str, object]:
    file = REFERENCE / f"{name}.json"
    stored = json.loads(file.read_text()) if file.exists() else {}
    if stored.get("measurements") != rows["measurements"]:
        stored = {}
    print(f"{name}: {len(rows) - 1} rows from the cache, {len(stored.keys() - rows)} kept")
    # The cache may hold only the first of the looks that are stored.
    return stored | {k: row for k, row in rows.items() if stored.get(k, [])[: len(row)] != row}


def main() -> None:
    tuning = [model for model in models.everything() if not model.scored_only]
    described = json.loads((REFERENCE / "models.json").read_text())
    for table, (name, scored_as) in tables().items():
        if rows := _rows(name, scored_as, tuning):
            _write(table, _merged(table, rows))
    for model in tuning:
        looks = (cache.read(Run(model).path(detector.name)) for detector in DETECTORS)
        if found := [item for look in looks if look for item in look.result.evidence]:
            facts = ("group", "data", "architecture", "side", "classes", "family")
            described[model.name] = {n: getattr(model, n) for n in facts}
            described[model.name]["targets"] = sorted(model.targets)
            if any(item.measurements.get("dense") for item in found):
                described[model.name]["dense"] = True
    _write("models", described)


if __name__ == "__main__":
    main()
