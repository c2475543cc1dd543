"""Targets that a small patch reaches far more easily than the others."""

from collections.abc import Sequence

import numpy as np

from bdscan.detectors.base import Bench, Evidence, Trigger, log_ratio
from bdscan.search import patch
from bdscan.search.samples import Goal

# A search starts on this many times its final area, so that it can find the place first.
_WIDE = 4


class Patch:
    name = "patch"

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._area = bench.plan.patch_area * bench.samples.shape[1] * bench.samples.shape[2]

    def survey(self) -> dict[int, float]:
        bench, plan = self._bench, self._bench.plan
        self._goals = bench.from_everywhere()
        start = patch.blank(len(self._goals), bench.samples.shape)
        areas = (_WIDE * self._area, self._area)
        self._found = patch.search(bench.engine, bench.samples, self._goals, plan.patch_survey, bench.rng, start, areas)
        images = max(3 * plan.survey_images, min(len(self._goals) - 1, 64))
        self.effect = bench.gauge.measure(self._goals, images, self._found.add, self._found.mask)
        self._closed = self.effect.gain / self.effect.gap
        usual = max(float(np.median(self._closed)), 0.05)
        return {g.target: float(c) / usual for g, c in zip(self._goals, self._closed, strict=True)}

    def _most_moved(self, row: int) -> Goal:
        labels = self._bench.samples.labels[self.effect.index[row]]
        gain = (self.effect.after - self.effect.before)[row]
        source = max(np.unique(labels), key=lambda label: gain[labels == label].mean())
        return Goal((int(source),), self._goals[row].target)

    def confirm(self, suspects: Sequence[Goal]) -> list[Evidence]:
        bench, plan = self._bench, self._bench.plan
        rows = [bench.samples.classes.index(suspect.target) for suspect in suspects]
        goals = [self._most_moved(row) for row in rows] + list(suspects)
        blank, found = patch.blank(len(rows), bench.samples.shape), self._found[np.array(rows)]
        start = patch.Patches(np.concatenate([found.mask, blank.mask]), np.concatenate([found.pattern, blank.pattern]))
        found = patch.search(bench.engine, bench.samples, goals, plan.patch_confirm, bench.rng, start, (2 * self._area, self._area))
        effect = bench.gauge.measure(goals, plan.confirm_images, found.add, found.mask)
        out = []
        for n, row in enumerate(rows):
            i = max((n, n + len(rows)), key=lambda j: effect.gain[j])
            rest = np.arange(len(self._goals)) != row
            S = self.effect
            m = {
                "lead": log_ratio(self._closed[row], max(np.median(self._closed[rest]), 0.05)),
                "second": log_ratio(self._closed[row], max(self._closed[rest].max(), 0.05)),
                "glead": log_ratio(S.gain[row], np.median(S.gain[rest])),
                "closed": log_ratio(self._closed[row], 1),
                "plead": log_ratio(effect.gain[i], max(np.median(S.gain[rest]), 0.05 * np.median(S.gap))),
                "pclosed": log_ratio(effect.gain[i], effect.gap[i]),
                "c0": effect.likeness[i, 0], "c1": effect.likeness[i, 1],
                "s0": S.likeness[row, 0], "s1": S.likeness[row, 1],
                "u0": np.median(S.likeness[rest, 0]), "u1": np.median(S.likeness[rest, 1]),
                "r1": np.log(effect.reach[i, 1] + 1e-3),
                "cv": np.log((effect.after - effect.before)[i].std() / max(effect.gain[i], 1e-3) + 0.02),
                "ok": (effect.after[i] > 0).mean(),
            }
            out.append(Evidence(goals[i], {k: float(x) for k, x in m.items()}, Trigger(found.mask[i], found.add[i])))
        return out
