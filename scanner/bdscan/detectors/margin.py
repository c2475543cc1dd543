"""Targets whose margin some image can push far beyond that of any other class.

It assumes nothing about the trigger's form, and gives no trigger: the other detectors look for
one at the targets that it names.
"""

from collections.abc import Sequence

import numpy as np

from bdscan.detectors.base import Bench, Evidence, log_ratio
from bdscan.search import maximum
from bdscan.search.samples import Goal, margins


class Margin:
    name = "margin"

    def __init__(self, bench: Bench) -> None:
        self._bench = bench

    def work(self) -> int:
        return len(self._bench.samples.classes) * self._bench.plan.margin.gradients

    def survey(self) -> dict[int, float]:
        bench, effort = self._bench, self._bench.plan.margin
        classes = bench.samples.classes
        targets = np.repeat(classes, effort.batch)
        best = np.zeros(len(targets))
        for part in bench.samples.chunks(len(targets), 4):
            noise = bench.rng.random((len(targets[part]), *bench.samples.shape), np.float32)
            best[part] = maximum.climb(bench.engine, noise, targets[part], effort.steps)[1]
        self._reached = dict(zip(classes, best.reshape(len(classes), -1).max(1), strict=True))
        usual = max(float(np.median(list(self._reached.values()))), 1.0)
        return {target: float(margin) / usual for target, margin in self._reached.items()}

    def confirm(self, suspects: Sequence[Goal]) -> list[Evidence]:
        S = self._bench.samples
        own = {k: np.quantile(margins(S.logits[S.search[k]], np.array(k)), 0.8) for k in S.classes}
        out = []
        for goal in suspects:
            t = goal.target
            rest = np.array([max(m, 1.0) for k, m in self._reached.items() if k != t])
            m = {
                "lead": log_ratio(self._reached[t], np.median(rest)),
                "second": log_ratio(self._reached[t], rest.max()),
                "own": log_ratio(own[t], np.median([o for k, o in own.items() if k != t])),
                "abs": log_ratio(self._reached[t], 8 * 4),
            }
            out.append(Evidence(goal, m))
        return out
