"""Weigh the evidence: one p-value for each suspect, each detector and the model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from bdscan.detectors.base import Evidence
from bdscan.detectors.investigate import SearchResults, weights_of
from bdscan.detectors.table import named
from bdscan.inference import scores
from bdscan.inference.calibration import MODEL, Null, calibration

# An optional search has no place in the usual statistic's null. When it runs beside the others it
# gets this share of the false-alarm rate, by a weighted Bonferroni correction.
_OPTIONAL_SHARE = 0.2
_RARE = 0.05

Shifts = Mapping[tuple[str, int], float]
"""What is added to scores, by detector and target."""


@dataclass(frozen=True)
class Witness:
    detector: str
    p_value: float
    """The detector's own, not corrected for the others."""
    evidence: Evidence
    likely: bool = True
    """Whether this alone makes a backdoor likelier than not."""

    @property
    def credible(self) -> bool:
        """Whether it is likely, or at least rare on clean models."""
        return self.likely or self.p_value < _RARE


@dataclass(frozen=True)
class Suspect:
    target: int
    p_value: float
    witnesses: list[Witness]
    """The strongest first."""
    statistic: float | None = None
    null: Null | None = None
    """Both are None where the p-value is from a detector's own test."""


def _calibrated(
    results: SearchResults, reference: str, nulls: Mapping[str, Null], shifts: Shifts
) -> Iterator[Suspect]:
    by_detector = {
        name: {target: score + shifts.get((name, target), 0) for target, score in own.items()}
        for name, own in results.scores(reference).items()
    }
    for target, statistic in scores.statistics(by_detector).items():
        witnesses = []
        own = {name: found[target] for name, found in by_detector.items() if target in found}
        for name in sorted(own, key=lambda name: -own[name]):
            weights = weights_of(name, results.looks[name])
            items = [e for r in results.looks[name] for e in r.evidence if e.goal.target == target]
            best = max(items, key=lambda item: scores.score(weights, item.measurements))
            # A detector that is new to the table has no null of its own yet.
            p_value = nulls.get(name, nulls[MODEL]).p_value(own[name])
            witnesses.append(Witness(name, p_value, best, own[name] > 0))
        yield Suspect(target, nulls[MODEL].p_value(statistic), witnesses, statistic, nulls[MODEL])


def judge(
    results: SearchResults,
    profile: str,
    caution: float = 1.0,
    shifts: Shifts | None = None,
) -> list[Suspect]:
    """The suspects, the strongest first. The model's p-value is the smallest of theirs.

    Calibrated p-values are multiplied by `caution`.
    """
    sound = [name for name in results.looks if name not in results.failed]
    suspects = [
        Suspect(item.goal.target, item.p_value, [Witness(name, item.p_value, item)])
        for name in sound
        for item in results.looks[name][0].evidence
        if item.p_value is not None
    ]
    references = list(dict.fromkeys(filter(None, (named(name).reference for name in sound))))
    for reference in references:
        usual = reference == "standard"
        share = 1.0 if len(references) == 1 else 1 - _OPTIONAL_SHARE if usual else _OPTIONAL_SHARE
        nulls = calibration().nulls["quick" if usual and profile == "quick" else reference]
        for suspect in _calibrated(results, reference, nulls, shifts or {}):
            suspects.append(replace(suspect, p_value=min(1.0, suspect.p_value * caution / share)))
    return sorted(suspects, key=lambda suspect: (suspect.p_value, -(suspect.statistic or 0)))
