"""From measurements to scores, and from those to one statistic a target."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

Weights = Mapping[str, float]
"""One for each measurement of a detector, and `bias`."""

Look = Sequence[tuple[int, Mapping[str, float]]]
"""One run of a detector: each suspect's target and measurements."""

Scores = Mapping[str, Mapping[int, float]]
"""By detector and target."""

# A further look is taken by the detectors whose best score is this near the best of all.
_NEAR, _MOST_LOOKING_AGAIN = 1.5, 2


def score(weights: Weights, measurements: Mapping[str, float]) -> float:
    """The log odds that this evidence comes from a backdoor."""
    terms = (weight * measurements[name] for name, weight in weights.items() if name != "bias")
    return weights["bias"] + sum(terms)


def by_target(weights: Weights, looks: Sequence[Look]) -> dict[int, float]:
    """The mean over the looks. A look that passed a target over gives it its own lowest score."""
    scored = []
    for look in filter(None, looks):
        pairs = sorted((score(weights, measurements), target) for target, measurements in look)
        scored.append(({target: value for value, target in pairs}, pairs[0][0]))
    targets = dict.fromkeys(target for own, _ in scored for target in own)
    return {t: float(np.mean([own.get(t, lowest) for own, lowest in scored])) for t in targets}


def joint(scores: Iterable[float]) -> float:
    """The log odds that at least one detector is right about a target.

    Evidence adds up where detectors agree, and one that sees nothing cannot cancel another.
    """
    total = float(np.logaddexp(0, list(scores)).sum())
    return total + float(np.log(-np.expm1(-max(total, 1e-300))))


def statistics(scores: Scores) -> dict[int, float]:
    """By target, the largest first. The largest is the model's own statistic."""
    targets = dict.fromkeys(target for own in scores.values() for target in own)
    values = {t: joint(own[t] for own in scores.values() if t in own) for t in targets}
    return dict(sorted(values.items(), key=lambda item: -item[1]))


def in_doubt(scores: Scores, band: Sequence[float]) -> list[str]:
    """The detectors that should look again, if the model's statistic lies within `band`."""
    if not band[0] <= max(statistics(scores).values(), default=-np.inf) <= band[1]:
        return []
    best = {name: max(own.values()) for name, own in scores.items() if own}
    ranked = sorted(best, key=lambda name: -best[name])[:_MOST_LOOKING_AGAIN]
    return [name for name in ranked if best[name] > best[ranked[0]] - _NEAR]
