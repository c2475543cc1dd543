"""Weigh the evidence: one p-value for each suspect, each detector and the model."""

from collections import defaultdict
from dataclasses import dataclass

from bdscan.detectors.base import Evidence
from bdscan.inference.calibration import MODEL, Calibration, joint

INNER = "inner"
# The inner search is optional, so it has no place in the joint statistic's null. When it runs it
# gets this share of the false-alarm rate, by a weighted Bonferroni correction.
_INNER_SHARE = 0.2

Scored = dict[int, dict[str, tuple[float, Evidence]]]
"""By target and detector, the best evidence with its score."""


@dataclass(frozen=True)
class Suspect:
    target: int
    p_value: float
    """Corrected for all detectors and targets."""
    prominence: float
    """The sum of its log leads. A backdoor disturbs other targets too, some of them in stranger
    ways than its own, but its own is the one that the searches reach most easily."""
    by_detector: dict[str, float]
    """Each detector's own p-value, the strongest evidence first."""
    evidence: list[Evidence]
    """In the same order."""


def score(evidence: dict[str, list[Evidence]], calibration: Calibration) -> Scored:
    scored: Scored = defaultdict(dict)
    for detector, items in evidence.items():
        pairs = [(calibration.score(detector, item.measurements), item) for item in items]
        for pair in sorted(pairs, key=lambda pair: pair[0]):
            scored[pair[1].goal.target][detector] = pair
    return scored


def _statistics(scores: dict[str, tuple[float, Evidence]]) -> dict[str, float]:
    own = {detector: value for detector, (value, _) in scores.items()}
    return {**own, MODEL: joint(value for name, value in own.items() if name != INNER)}


def _prominence(scores: dict[str, tuple[float, Evidence]]) -> float:
    measured = [e.measurements for n, (_, e) in scores.items() if n != INNER or len(scores) == 1]
    return sum(values["lead"] + values.get("strength", 0.0) for values in measured)


def statistics(evidence: dict[str, list[Evidence]], calibration: Calibration) -> dict[str, float]:
    """The largest of each statistic over the targets, which is what the nulls are made of."""
    targets = [_statistics(scores) for scores in score(evidence, calibration).values()]
    names = dict.fromkeys(name for target in targets for name in target)
    return {name: max(target[name] for target in targets if name in target) for name in names}


def over_blocks(p_value: float, blocks: int) -> float:
    """The chance that the smallest of this many independent p-values is as small."""
    return p_value if blocks < 2 else 1 - (1 - p_value) ** blocks


def judge(
    evidence: dict[str, list[Evidence]], calibration: Calibration, blocks: int = 1
) -> list[Suspect]:
    """The suspects, the most prominent first. The model's p-value is the smallest of theirs."""
    suspects = []
    for target, scores in score(evidence, calibration).items():
        values = _statistics(scores)
        p = {n: over_blocks(calibration.nulls[n].p_value(v), blocks) for n, v in values.items()}
        overall = p[INNER if set(evidence) == {INNER} else MODEL]
        if INNER in evidence and len(evidence) > 1:
            overall = min(1.0, overall / (1 - _INNER_SHARE), p.get(INNER, 1.0) / _INNER_SHARE)
        order = sorted(scores, key=lambda name: -values[name])
        by_detector, best = {name: p[name] for name in order}, [scores[name][1] for name in order]
        suspects.append(Suspect(target, overall, _prominence(scores), by_detector, best))
    return sorted(suspects, key=lambda suspect: -suspect.prominence)
