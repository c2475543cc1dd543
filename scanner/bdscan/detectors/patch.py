"""Targets that a small patch reaches more easily, and by a stranger route, than the others."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bdscan.detectors.base import Evidence, SearchContext, Trigger, counted, log_ratio
from bdscan.search import patch
from bdscan.search.samples import Goal

# Patches that close less than this share of the gap have all failed alike.
_FAILED = 0.15
# The likeness of a working patch on a typical clean model of the tuning set.
_LIKENESS = 0.45


class Patch:
    name = "patch"

    def __init__(self, bench: SearchContext) -> None:
        self._bench = bench

    def _search(self, goals: Sequence[Goal], start: patch.Patches | None = None) -> patch.Patches:
        bench, plan = self._bench, self._bench.plan
        effort, schedule = plan.patch_survey, plan.patch
        if start is None:
            start = patch.blank(len(goals), bench.samples.shape)
        else:
            effort, schedule = plan.patch_confirm, replace(schedule, first_area=4 * schedule.area)
        return patch.search(bench.engine, bench.samples, goals, effort, bench.rng, start, schedule)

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
        labels = self._bench.samples.owners[effect.index[row]]
        moved = (effect.after - effect.before)[row] / np.sqrt(np.maximum(-effect.before[row], 1))
        sources = sorted(set(labels.tolist()), key=lambda label: -moved[labels == label].mean())
        return [
            Goal((s,), self._goals[row].target) for s in sources[: self._bench.plan.patch_sources]
        ]

    def _weigh(
        self, goals: Sequence[Goal], found: patch.Patches, twins: list[int]
    ) -> list[Evidence]:
        """`twins` gives for each patch one that was found for its target from another start."""
        bench = self._bench
        effect = bench.gauge.measure(goals, bench.plan.confirm_images, found.add, found.mask)
        overlaps, targets = patch.overlaps(found), np.array([goal.target for goal in goals])
        evidence = []
        for i, goal in enumerate(goals):
            row = bench.samples.targets.index(goal.target)
            rest = np.arange(len(self._goals)) != row
            usual = self._effect
            likeness, gain = float(effect.likeness[i].mean()), float(effect.gain[i])
            gap, others = (
                float(np.median(usual.gap)),
                max(float(np.median(self._closed[rest])), _FAILED),
            )
            # It must lead both in the survey and for this source; either alone is often chance.
            lead = min(
                log_ratio(self._closed[row], others),
                log_ratio(gain, max(np.median(usual.gain[rest]), _FAILED * gap)),
            )
            # Patches that failed say nothing of how a working one moves images.
            trust = min(1.0, others / _FAILED - 1)
            expected = trust * np.median(usual.likeness[rest], 0).mean() + (1 - trust) * _LIKENESS
            spread = (effect.after - effect.before)[i].std() / max(gain, 1e-3)
            measurements = {
                "lead": counted(lead, likeness),
                "strength": log_ratio(gain, gap),
                "strangeness": float(expected) - likeness,
                "steadiness": max(0.0, -float(np.log(spread + 0.02))),
                "repeatability": patch.resemblance(found, i, twins[i]),
                # Ordinary patches crowd where the model is most sensitive, whatever their target.
                "apartness": -float(overlaps[i, targets != goal.target].mean()),
            }
            evidence.append(Evidence(goal, measurements, Trigger(found.mask[i], found.add[i])))
        return evidence

    def confirm(self, suspects: Sequence[Goal]) -> list[Evidence]:
        """Fit the survey's patch to its likeliest sources, and try a new one on each suspect."""
        classes = self._bench.samples.targets
        goals = [goal for s in suspects for goal in self._most_moved(classes.index(s.target))]
        start = self._found[np.array([classes.index(goal.target) for goal in goals])]
        found = patch.Patches.joined([self._search(goals, start), self._search(suspects)])
        targets = [goal.target for goal in goals]
        fresh = {suspect.target: len(goals) + i for i, suspect in enumerate(suspects)}
        twins = [fresh[target] for target in targets] + [targets.index(target) for target in fresh]
        return self._weigh([*goals, *suspects], found, twins)
