"""Targets whose margin some image can push far beyond that of any other class.

It assumes nothing about the trigger's form, and gives no trigger: the other detectors look for
one at the targets that it names.
"""

from collections.abc import Sequence

import numpy as np

from bdscan.detectors.base import Evidence, SearchContext, log_ratio
from bdscan.search import maximum
from bdscan.search.samples import LEAD, Goal

# Clean images reach this much. Rivals that stay below it are searches that stalled.
_ORDINARY = 2 * LEAD


class Margin:
    name = "margin"

    def __init__(self, bench: SearchContext) -> None:
        self._bench = bench

    def survey(self) -> dict[int, float]:
        bench, effort = self._bench, self._bench.plan.margin
        classes = bench.samples.targets
        targets = np.repeat(classes, effort.batch)
        noise = bench.rng.random((len(targets), *bench.samples.shape), np.float32)
        [best] = bench.samples.in_chunks(
            lambda part: maximum.climb(bench.engine, noise[part], targets[part], effort.steps)[1:],
            len(targets),
            4,
        )
        self._reached = dict(zip(classes, best.reshape(len(classes), -1).max(1), strict=True))
        usual = max(float(np.median(list(self._reached.values()))), 1.0)
        return {target: float(margin) / usual for target, margin in self._reached.items()}

    def confirm(self, suspects: Sequence[Goal]) -> list[Evidence]:
        """The survey gave every class the same effort, so it is only read again."""
        evidence = []
        for goal in suspects:
            rival = max(margin for label, margin in self._reached.items() if label != goal.target)
            lead = log_ratio(self._reached[goal.target], max(rival, _ORDINARY))
            evidence.append(Evidence(goal, {"lead": float(np.clip(lead, 0, 1.5))}))
        return evidence
