"""Targets that a small patch reaches more easily, and by a stranger route, than the others."""

from collections.abc import Sequence

import numpy as np

from bdscan.detectors.base import Bench, Evidence, Trigger, log_ratio
from bdscan.search import patch
from bdscan.search.samples import Goal

# A new search starts on half the image. Many triggers have no gradient until most of them is
# there, and a small mask settles somewhere else first.
_FIRST_AREA = 0.5
# Patches that close less than this share of the gap have all failed alike.
_FAILED = 0.15


class Patch:
    name = "patch"

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._pixels = bench.samples.shape[1] * bench.samples.shape[2]

    def work(self) -> int:
        plan = self._bench.plan
        fresh = len(self._bench.samples.classes) + plan.suspects
        continued = plan.suspects * plan.patch_sources
        return fresh * plan.patch_survey.gradients + continued * plan.patch_confirm.gradients

    def _search(self, goals: Sequence[Goal], start: patch.Patches | None = None) -> patch.Patches:
        bench, plan = self._bench, self._bench.plan
        effort, first = (plan.patch_confirm, 4 * plan.patch_area) if start else (plan.patch_survey, _FIRST_AREA)
        start = start or patch.blank(len(goals), bench.samples.shape)
        areas = (first * self._pixels, plan.patch_area * self._pixels)
        return patch.search(bench.engine, bench.samples, goals, effort, bench.rng, start, areas)

    def survey(self) -> dict[int, float]:
        bench = self._bench
        self._goals = bench.from_everywhere()
        self._found = self._search(self._goals)
        images = max(3 * bench.plan.survey_images, min(len(self._goals) - 1, 64))
        self._effect = bench.gauge.measure(self._goals, images, self._found.add, self._found.mask)
        self._closed = self._effect.gain / self._effect.gap
        usual = max(float(np.median(self._closed)), _FAILED)
        return {g.target: float(c) / usual for g, c in zip(self._goals, self._closed, strict=True)}

    def _most_moved(self, row: int) -> list[Goal]:
        """Gain alone would favour far classes, and the share of the gap look-alikes."""
        effect = self._effect
        labels = self._bench.samples.labels[effect.index[row]]
        moved = (effect.after - effect.before)[row] / np.sqrt(np.maximum(-effect.before[row], 1))
        sources = sorted(set(labels.tolist()), key=lambda label: -moved[labels == label].mean())
        return [Goal((s,), self._goals[row].target) for s in sources[: self._bench.plan.patch_sources]]

    def _weigh(self, goals: Sequence[Goal], found: patch.Patches) -> list[Evidence]:
        bench = self._bench
        effect = bench.gauge.measure(goals, bench.plan.confirm_images, found.add, found.mask)
        evidence = []
        for i, goal in enumerate(goals):
            row = bench.samples.classes.index(goal.target)
            rest = np.arange(len(self._goals)) != row
            S = self._effect
            m = {
                "lead": log_ratio(self._closed[row], max(np.median(self._closed[rest]), _FAILED)),
                "second": log_ratio(self._closed[row], max(self._closed[rest].max(), _FAILED)),
                "closed": log_ratio(self._closed[row], 1),
                "plead": log_ratio(effect.gain[i], max(np.median(S.gain[rest]), _FAILED * np.median(S.gap))),
                "pclosed": log_ratio(effect.gain[i], effect.gap[i]),
                "pgain": log_ratio(effect.gain[i], np.median(S.gap)),
                "c0": effect.likeness[i, 0], "c1": effect.likeness[i, 1],
                "s0": S.likeness[row, 0], "s1": S.likeness[row, 1],
                "u0": np.median(S.likeness[rest, 0]), "u1": np.median(S.likeness[rest, 1]),
                "r0": np.log(effect.reach[i, 0] + 1e-3), "r1": np.log(effect.reach[i, 1] + 1e-3),
                "cv": np.log((effect.after - effect.before)[i].std() / max(effect.gain[i], 1e-3) + 0.02),
                "ok": (effect.after[i] > 0).mean(),
                "compact": patch.compactness(found.mask[i]),
            }
            evidence.append(Evidence(goal, {k: float(x) for k, x in m.items()}, Trigger(found.mask[i], found.add[i])))
        return evidence

    def confirm(self, suspects: Sequence[Goal]) -> list[Evidence]:
        """Fit the survey's patch to its likeliest sources, and try a new one on each suspect pair."""
        classes = self._bench.samples.classes
        goals = [goal for s in suspects for goal in self._most_moved(classes.index(s.target))]
        start = self._found[np.array([classes.index(goal.target) for goal in goals])]
        return self._weigh(goals, self._search(goals, start)) + self._weigh(suspects, self._search(suspects))
