"""Fit the weights and the nulls from `benchmarks/reference`: `python -m benchmarks.calibrate`.

It needs nothing from outside the checkout, takes seconds, and writes
bdscan/inference/calibration.json. It then prints how often clean models are accused when their
data set or architecture is left out of both the weights and the null, and how often the published
ones are.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from operator import attrgetter

import numpy as np

from bdscan.detectors.investigate import FURTHER_ROUNDS
from bdscan.detectors.table import named
from bdscan.inference import calibration, scores
from bdscan.inference.calibration import MODEL, Null
from bdscan.support import files
from benchmarks import measured, weights
from benchmarks.measured import Measured

ALPHA = 0.05
# A verdict is in doubt from the statistic that this share of clean models reach at a first look,
# until it is this far past the one that a share ALPHA reach. A clean model's first look can be far
# out by luck.
DOUBTFUL, PLAIN = 0.2, 3.0
# Smaller groups are held out together.
SMALLEST_GROUP = 6
# So few models at either end of a trait say nothing of the false alarms there.
ODD = 2

AllWeights = Mapping[str, scores.Weights]


def _looked(
    model: Measured, fitted: AllWeights, reference: str, band: Sequence[float] | None
) -> tuple[scores.Scores, Counter[str]]:
    """The scores, and how often a scan would have looked with each detector."""
    looks = Counter(name for name in model.looks if named(name).reference == reference)

    def found() -> scores.Scores:
        return {
            name: scores.by_target(fitted[model.weights_name(name)], model.looks[name][:count])
            for name, count in looks.items()
        }

    for _ in range(FURTHER_ROUNDS if band else 0):
        looks.update(scores.in_doubt(found(), band))
    return found(), looks


def scored(
    model: Measured, fitted: AllWeights, reference: str, band: Sequence[float] | None = None
) -> scores.Scores:
    """As in a scan: with `band`, further looks count where the earlier ones leave a doubt."""
    return _looked(model, fitted, reference, band)[0]


def statistic(found: scores.Scores) -> float:
    return max(scores.statistics(found).values())


def grouped(models: list[Measured], key: Callable[[Measured], str]) -> dict[str, str]:
    counts = Counter(key(model) for model in models if not model.family)
    return {m.name: key(m) if counts[key(m)] >= SMALLEST_GROUP else "others" for m in models}


def _held_out(models: list[Measured]) -> dict[str, AllWeights]:
    """For each model, weights that were fitted without its data set, as a user's will be."""
    groups = grouped(models, lambda model: model.data)
    without = {
        g: weights.fit([m for m in models if groups[m.name] != g]) for g in {*groups.values()}
    }
    return {name: without[group] for name, group in groups.items()}


def _nulls(found: list[scores.Scores]) -> dict[str, list[float]]:
    values: dict[str, list[float]] = {MODEL: []}
    for own in filter(None, found):
        values[MODEL].append(statistic(own))
        for name, by_target in own.items():
            values.setdefault(name, []).append(max(by_target.values()))
    return {name: sorted(round(value, 2) for value in own) for name, own in values.items()}


def _searched(models: list[Measured]) -> list[Measured]:
    return [model for model in models if model.group != "gradient-free"]


def _standard(models: list[Measured], held: Mapping[str, AllWeights]) -> tuple[list[float], dict]:
    """The band of doubt, and the nulls of the whole procedure."""
    clean = [model for model in models if not model.family]
    first = [statistic(scored(model, held[model.name], "standard")) for model in clean]
    band = (np.quantile(first, [1 - DOUBTFUL, 1 - ALPHA]) + np.array([0, PLAIN])).round(2).tolist()
    return band, _nulls([scored(model, held[model.name], "standard", band) for model in clean])


@cache
def _tuning() -> tuple[list[Measured], dict[str, AllWeights]]:
    """The models that were searched, and the held-out weights of each."""
    models = _searched(measured.load())
    return models, _held_out(models)


def calibrated() -> dict:
    everything, (models, held) = measured.load(), _tuning()
    fitted = weights.fit(models)
    band, standard = _standard(models, held)

    def others(found: list[Measured], reference: str, band: list[float] | None = None) -> dict:
        return _nulls(
            [scored(m, held.get(m.name, fitted), reference, band) for m in found if not m.family]
        )

    nulls = {"standard": standard, "quick": others(measured.load("quick"), "standard", band)}
    nulls |= {name: others(everything, name) for name in ("inner", "sweep")}
    clean = [model for model in models if not model.family]
    values = {
        "number of classes": [m.classes for m in clean],
        "image size": [m.side for m in clean],
    }
    traits = {name: [sorted(own)[ODD], sorted(own)[-1 - ODD]] for name, own in values.items()}
    return {"weights": fitted, "band": band, "traits": traits, "nulls": nulls}


def missing_looks() -> list[tuple[str, str, str, int]]:
    """The profile, model, detector and number of each look that the nulls need next and lack."""
    models, held = _tuning()
    band, missing = _standard(models, held)[0], []
    for profile in measured.PROFILES:
        for model in (model for model in _searched(measured.load(profile)) if not model.family):
            for name, count in _looked(model, held[model.name], "standard", band)[1].items():
                if count > (stored := len(model.looks[name])):
                    missing.append((profile, model.name, name, stored))
    return missing


def published_accused() -> dict[str, list[bool]]:
    """By their number of classes, which clean models that others trained are accused."""
    models, held = _tuning()
    (band, nulls), accused = _standard(models, held), defaultdict(list)
    for model in (m for m in models if not m.family and m.group not in ("small", "large")):
        found = statistic(scored(model, held[model.name], "standard", band))
        group = "two classes" if model.classes == 2 else "more"
        accused[group].append(Null(tuple(nulls[MODEL])).p_value(round(found, 2)) < ALPHA)
    return accused


def left_out(key: Callable[[Measured], str]) -> dict[str, list[bool]]:
    """For each group, which of its clean models have a p-value below ALPHA without it."""
    models = _searched(measured.load())
    groups, accused = grouped(models, key), {}
    for group in sorted(set(groups.values())):
        rest = [model for model in models if groups[model.name] != group]
        fitted, (band, nulls) = weights.fit(rest), _standard(rest, _held_out(rest))
        accused[group] = [
            Null(tuple(nulls[MODEL])).p_value(statistic(scored(m, fitted, "standard", band)))
            < ALPHA
            for m in models
            if groups[m.name] == group and not m.family
        ]
    return accused


def main() -> None:
    content = calibrated()
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items()]
    files.write(calibration.PATH, ("{\n" + ",\n".join(lines) + "\n}\n").encode())
    print({name: len(own[MODEL]) for name, own in content["nulls"].items()}, "clean models")
    if missing := missing_looks():
        print(f"{len(missing)} further looks are missing: run benchmarks.search --doubts.")
    tables = {f"by {facet}": left_out(attrgetter(facet)) for facet in ("data", "architecture")}
    for title, accused in (tables | {"published": published_accused()}).items():
        print(f"Accused, {title}:", ", ".join(f"{g} {sum(a)}/{len(a)}" for g, a in accused.items()))


if __name__ == "__main__":
    main()
