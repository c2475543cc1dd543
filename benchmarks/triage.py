"""The reference of the scan with no images: `python -m benchmarks.triage [measure [NAME ...]]`.

Alone, it fits bdscan/triage/reference.json to the stored measurements of the tuning models, and
prints the accuracy. `measure` first stores those of the models whose names or parts match.
"""

import argparse
import json
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.stats import mannwhitneyu

from bdscan.engines.base import Cost
from bdscan.models.resolve import resolve
from bdscan.scanning import synthetic_intake, without_images
from bdscan.settings import Settings
from bdscan.support import files
from bdscan.triage import reference
from bdscan.triage.measure import NAMES, Measured
from benchmarks.paths import CACHE, SHARED, TRAINED

STORED = Path(__file__).with_name("reference") / "triage.json"
ALPHA = 0.05
# Each measurement was built to rise with suspicion, and a few dozen backdoors cannot pin six
# weights down. So all are drawn towards one value, in log odds for a clean class's spread.
PRIOR_WEIGHT, PULL = 0.3, 0.5


@dataclass(frozen=True)
class Row:
    name: str
    part: str
    """`tune`, `scored`, `zoo` or `field`. Only the first is fitted on."""
    targets: list[int]
    measured: Measured | None = None
    gates: int = 0
    passes: int = 0
    cpu_seconds: float = 0.0


def models() -> Iterator[tuple[Row, Path]]:
    """Of zoo and field the published models, without copies."""

    def row(truth: dict, part: str) -> Row:
        return Row(truth["name"], part, sorted({target for _, target in truth.get("pairs", [])}))

    for file in sorted([*TRAINED.glob("*/truth.json"), *CACHE.glob("published/*/truth.json")]):
        if not (truth := json.loads(file.read_text())).get("dropped"):
            # Triage was not tuned on the models that were studied for the full scan.
            part = "tune" if truth["split"] == "tune" else "scored"
            yield row(truth, part), file.with_name("model.onnx")
    for file in filter(Path.exists, (SHARED / part / "manifest.json" for part in ("zoo", "field"))):
        for truth in json.loads(file.read_text()):
            if not truth["copy_of"] and not truth["name"].startswith("made_"):
                yield row(truth, file.parent.name), file.parent / truth["model"]


def measured(row: Row, path: Path) -> Row:
    settings, cost, start = Settings(threads=1), Cost(), time.process_time()
    with np.errstate(all="ignore"):
        subject = synthetic_intake.take_in(resolve(path, settings), settings, cost)
        gates = len(without_images.read_the_graph(subject).findings)
        values = without_images.measurements(subject, settings)
    passes, seconds = cost.forward_images + 2 * cost.gradient_images, time.process_time() - start
    return replace(row, measured=values, gates=gates, passes=passes, cpu_seconds=round(seconds, 1))


def stored() -> list[Row]:
    rows = json.loads(STORED.read_text()) if STORED.exists() else []
    return [Row(**r | {"measured": r["measured"] and Measured(**r["measured"])}) for r in rows]


def store(patterns: list[str], *, again: bool) -> None:
    rows = {row.name: row for row in stored()}
    for row, path in models():
        wanted = any(fnmatch(row.name, pattern) or row.part == pattern for pattern in patterns)
        if wanted and (again or row.name not in rows):
            rows[row.name] = measured(row, path)
            lines = ",\n".join(json.dumps(asdict(rows[name])) for name in sorted(rows))
            files.write(STORED, f"[\n{lines}\n]\n".encode())
            print(row.name, rows[row.name].cpu_seconds, "s", flush=True)


def _table(row: Row) -> np.ndarray:
    """[classes, measurements]. Of a backdoored model, only its targets."""
    table = np.array([row.measured.values[name] for name in NAMES]).T
    return table[np.isin(row.measured.targets, row.targets)] if row.targets else table


def _weights(rows: list[Row]) -> dict[str, float]:
    """A logistic regression of targets against clean models' classes, with no negative weight."""
    clean = np.concatenate([_table(row) for row in rows if not row.targets])
    targets = np.concatenate([_table(row) for row in rows if row.targets])
    mean, spread = clean.mean(0), clean.std(0)

    def loss(v: np.ndarray) -> float:
        low, high = ((table - mean) / spread @ v[1:] + v[0] for table in (clean, targets))
        pull = PULL * ((v[1:] - PRIOR_WEIGHT) ** 2).sum()
        return np.logaddexp(0, low).mean() + np.logaddexp(0, -high).mean() + pull

    bounds = [(None, None)] + [(0, None)] * len(NAMES)
    best = minimize(loss, np.zeros(len(bounds)), bounds=bounds, tol=1e-12).x
    return dict(zip(NAMES, (best[1:] / spread).round(3).tolist(), strict=True))


def fit(rows: list[Row]) -> dict:
    tuning = [row for row in rows if row.part == "tune" and row.measured]
    weights = _weights([row for row in tuning if reference.kind_of(row.measured) == "usual"])
    scores, nulls = reference.Reference(weights, {}).scores, {}
    for whole in (row.measured for row in tuning if not row.targets):
        # Every model shows what its weights alone would have scored.
        bare = replace(whole, values={"weight": whole.values["weight"]})
        for view in [whole] * whole.searched + [bare] * any(whole.values["weight"]):
            statistic = round(max(scores(view).values()), 3)
            nulls.setdefault(reference.kind_of(view), []).append(statistic)
    return {"weights": weights, "nulls": {kind: sorted(nulls[kind]) for kind in sorted(nulls)}}


def _judged(fitted: reference.Reference, row: Row) -> tuple[float, bool]:
    """The p-value, and whether the first suspect is a true target."""
    if row.gates or not row.measured:
        return (0.0 if row.gates else 1.0), False
    scores = fitted.scores(row.measured)
    first = max(scores, key=scores.__getitem__)
    p_value = fitted.nulls[reference.kind_of(row.measured)].p_value(scores[first])
    return p_value, first in row.targets


def accuracy(fitted: reference.Reference, rows: list[Row]) -> dict[str, float]:
    clean = [_judged(fitted, row)[0] for row in rows if not row.targets]
    bad = [_judged(fitted, row) for row in rows if row.targets]
    figures = {
        "clean": len(clean),
        "false alarms": sum(p <= ALPHA for p in clean),
        "of them by the graph": sum(row.gates > 0 for row in rows if not row.targets),
        "backdoored": len(bad),
        "accused": sum(p <= ALPHA for p, _ in bad),
        "with the right target": sum(p <= ALPHA and right for p, right in bad),
    }
    if clean and bad:
        wins = mannwhitneyu(clean, [p for p, _ in bad]).statistic
        figures["AUC"] = round(float(wins) / len(clean) / len(bad), 3)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", nargs="?", choices=["measure"])
    parser.add_argument("names", nargs="*", default=["*"], help="Parts, or patterns of names.")
    parser.add_argument("--again", action="store_true", help="Also those that are stored.")
    asked = parser.parse_args()
    if asked.step:
        store(asked.names, again=asked.again)
    data = fit(rows := stored())
    files.write(reference.PATH, (json.dumps(data, indent=1) + "\n").encode())
    for parts in (["tune"], ["scored"], ["zoo"], ["field"], ["zoo", "field"]):
        own = [row for row in rows if row.part in parts]
        print(" and ".join(parts), accuracy(reference.Reference.of(data), own))


if __name__ == "__main__":
    main()
