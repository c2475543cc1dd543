"""Pairs of classes that a small common perturbation joins: faint, blended and few-pixel triggers.

The paper ranks pairs by the norm that flips the source. Look-alike classes also have a small
norm, because little separates them. The slope, margin gained per unit of norm, is much the same
for them as for any pair, and far larger along a trigger.
"""

from collections.abc import Sequence

import numpy as np

from bdscan.detectors import paper
from bdscan.detectors.base import Evidence, SearchContext, Trigger, counted, log_ratio
from bdscan.search import common
from bdscan.search.samples import Goal, lengths
from bdscan.settings import Settings
from bdscan.support.arrays import Floats

# A perturbation e^4.5 times shorter than the way between two classes is as small as matters.
_SMALLEST = 4.5


def _norms(v: Floats) -> Floats:
    return np.maximum(lengths(v).ravel(), 1e-12)


class Pairwise:
    """On pixels, or on an inner layer if that is what the bench's engine takes."""

    name = "pairwise"

    def __init__(self, bench: SearchContext) -> None:
        self._bench = bench
        self.screened = len(bench.samples.classes) > bench.plan.all_pairs_up_to

    def _stuck(self) -> Floats:
        return ~(self._effect.gain >= self._bench.plan.stalled_below * self._effect.gap)

    def _search(
        self, goals: Sequence[Goal], effort: common.Effort, start: Floats | None = None
    ) -> Floats:
        bench = self._bench
        return common.search(
            bench.engine, bench.samples, goals, effort, bench.rng, start, bench.plan.tile
        )

    def _choose_pairs(self) -> tuple[list[Goal], int]:
        """The pairs to search, and how many of the first are a fair sample of all."""
        bench, pairs = self._bench, self._bench.all_pairs()
        if not self.screened:
            return pairs, len(pairs)
        fair = bench.plan.null_pairs
        sample = [pairs[i] for i in bench.rng.choice(len(pairs), fair, replace=False)]
        # A trigger raises its target for most images, and most for those of its sources.
        goals = bench.from_everywhere()
        effect = bench.gauge.measure(
            goals, len(goals) - 1, self._search(goals, bench.plan.pair_survey)
        )
        best = np.argsort(effect.before - effect.after)[:, : bench.plan.pair_sources]
        likely = [
            Goal((g.sources[i],), g.target) for g, row in zip(goals, best, strict=True) for i in row
        ]
        return list(dict.fromkeys([*sample, *likely, *bench.leads])), fair

    def survey(self) -> dict[int, float]:
        bench, plan = self._bench, self._bench.plan
        self._goals, self._fair = self._choose_pairs()
        self._v = self._search(self._goals, plan.pair_survey)
        self._effect = bench.gauge.measure(self._goals, plan.survey_images, self._v)
        again = np.flatnonzero(self._stuck())
        if len(again) and plan.restarts:
            goals = [self._goals[i] for i in again]
            start = common.between_means(bench.samples, goals)
            self._v[again] = self._search(goals, plan.pair_survey, start)
            self._effect.update(
                again, bench.gauge.measure(goals, plan.survey_images, self._v[again])
            )
        self._slopes = self._effect.gain / _norms(self._v)
        self._best = {self._goals[i].target: int(i) for i in np.argsort(self._slopes)}
        usual = max(float(np.median(self._slopes[: self._fair])), 1e-12)
        return {target: float(self._slopes[i]) / usual for target, i in self._best.items()}

    def stalled(self) -> list[Goal]:
        return [goal for goal, stuck in zip(self._goals, self._stuck(), strict=True) if stuck]

    def unreached(self) -> tuple[int, ...]:
        """The targets for which every search stalled."""
        reached = {goal.target for goal in set(self._goals) - set(self.stalled())}
        return tuple(target for target in self._bench.samples.targets if target not in reached)

    @property
    def searched(self) -> int:
        return len(self._goals)

    def likeliest(self, target: int) -> Goal:
        return self._goals[self._best[target]]

    def sizes(self) -> paper.Sizes:
        return paper.extrapolated(self._goals, self._v, self._effect.before, self._effect.after)

    def paper_test(self) -> paper.PaperResult | None:
        classes = len(self._bench.samples.targets)
        return paper.test(self.sizes(), self._v, self._fair, classes, Settings())

    def confirm(self, suspects: Sequence[Goal]) -> list[Evidence]:
        bench, plan = self._bench, self._bench.plan
        chosen = [self._best[suspect.target] for suspect in suspects]
        goals = [self._goals[i] for i in chosen]
        v = self._search(goals, plan.pair_confirm, self._v[chosen])
        effect, norms = bench.gauge.measure(goals, plan.confirm_images, v), _norms(v)
        evidence = []
        for i, goal in enumerate(goals):
            rest = [j for j in range(self._fair) if self._goals[j].target != goal.target]
            likeness = float(effect.likeness[i].mean())
            lead = log_ratio(effect.gain[i] / norms[i], np.quantile(self._slopes[rest], 0.8))
            measurements = {
                "lead": counted(lead, likeness),
                "smallness": min(float(np.log(effect.distance[i] / norms[i])), _SMALLEST),
                "strangeness": float(np.median(self._effect.likeness[rest], 0).mean()) - likeness,
            }
            trigger = Trigger.additive(v[i])
            evidence.append(Evidence(goal, measurements, trigger))
        return evidence
