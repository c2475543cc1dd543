"""Pairs of classes that a small common perturbation joins: faint, blended and few-pixel triggers.

The paper ranks pairs by the norm that flips the source. Look-alike classes also have a small
norm, because little separates them. The slope, margin gained per unit of norm, is the same for
them as for any pair, and far larger along a trigger.
"""

from collections.abc import Sequence

import numpy as np

from bdscan.detectors.base import Bench, Evidence, Trigger, log_ratio
from bdscan.search import common
from bdscan.search.samples import Goal, lengths

# With many classes: the sources kept for each target, and the random pairs that show what is usual.
_SOURCES_A_TARGET, _NULL_PAIRS = 3, 48


class Pairwise:
    name = "pairwise"

    def __init__(self, bench: Bench) -> None:
        self._bench = bench

    def _screen(self) -> tuple[list[Goal], int]:
        """The pairs to search, and how many of the first are a fair sample of all."""
        bench, classes = self._bench, self._bench.samples.classes
        pairs = [Goal((s,), t) for s in classes for t in classes if s != t]
        if len(classes) <= bench.plan.all_pairs_up_to:
            return pairs, len(pairs)
        sample = [pairs[i] for i in bench.rng.choice(len(pairs), _NULL_PAIRS, replace=False)]
        goals = bench.from_everywhere()
        v = common.search(bench.engine, bench.samples, goals, bench.plan.pair_survey, bench.rng, tile=bench.plan.tile)
        effect = bench.gauge.measure(goals, len(classes) - 1, v)
        best = np.argsort(effect.before - effect.after)[:, :_SOURCES_A_TARGET]
        likely = [Goal((g.sources[i],), g.target) for g, row in zip(goals, best, strict=True) for i in row]
        return list(dict.fromkeys(sample + likely)), _NULL_PAIRS

    def survey(self) -> dict[int, float]:
        bench, plan = self._bench, self._bench.plan
        self.goals, self.fair = self._screen()
        self._v = common.search(bench.engine, bench.samples, self.goals, plan.pair_survey, bench.rng, tile=plan.tile)
        self.effect = bench.gauge.measure(self.goals, plan.survey_images, self._v)
        stalled = np.flatnonzero(self.effect.gain < 0.5 * self.effect.gap)
        self.stalls = [len(stalled) / len(self.goals)]
        if len(stalled) and plan.tile is None:
            goals = [self.goals[i] for i in stalled]
            start = common.between_means(bench.samples, goals)
            self._v[stalled] = common.search(bench.engine, bench.samples, goals, plan.pair_survey, bench.rng, start)
            self.effect = bench.gauge.measure(self.goals, plan.survey_images, self._v)
        self.stalls.append((self.effect.gain < 0.5 * self.effect.gap).mean())
        self.norms = np.maximum(lengths(self._v).ravel(), 1e-12)
        self.slopes = self.effect.gain / self.norms
        self._best = {self.goals[i].target: int(i) for i in np.argsort(self.slopes)}
        usual = max(float(np.median(self.slopes[: self.fair])), 1e-12)
        return {target: float(self.slopes[i]) / usual for target, i in self._best.items()}

    def likeliest(self, target: int) -> Goal:
        return self.goals[self._best[target]]

    def confirm(self, suspects: Sequence[Goal]) -> list[Evidence]:
        bench, plan = self._bench, self._bench.plan
        chosen = [self._best[suspect.target] for suspect in suspects]
        goals = [self.goals[i] for i in chosen]
        v = common.search(bench.engine, bench.samples, goals, plan.pair_confirm, bench.rng, self._v[chosen], plan.tile)
        effect = bench.gauge.measure(goals, plan.confirm_images, v)
        double = bench.gauge.measure(goals, plan.confirm_images // 2, 2 * v)
        norms = np.maximum(lengths(v).ravel(), 1e-12)
        out = []
        for i, goal in enumerate(goals):
            rest = [j for j in range(self.fair) if self.goals[j].target != goal.target]
            slope = effect.gain[i] / norms[i]
            rev = [j for j, g in enumerate(self.goals) if g == Goal((goal.target,), goal.sources[0])]
            ls = np.log(np.maximum(self.slopes[rest], 1e-3 * slope if slope > 0 else 1e-9))
            m = {
                "lead": log_ratio(slope, np.median(self.slopes[rest])),
                "lead75": log_ratio(slope, np.quantile(self.slopes[rest], 0.8)),
                "rev": log_ratio(slope, self.slopes[rev[0]] if rev else np.median(self.slopes[rest])),
                "spread": float(ls.std()),
                "c0": effect.likeness[i, 0], "c1": effect.likeness[i, 1],
                "u0": np.median(self.effect.likeness[rest, 0]), "u1": np.median(self.effect.likeness[rest, 1]),
                "r0": np.log(effect.reach[i, 0] + 1e-3), "r1": np.log(effect.reach[i, 1] + 1e-3),
                "nat": np.log(norms[i] / effect.distance[i]),
                "unat": np.log(np.median((self.norms / self.effect.distance)[rest])),
                "dbl": double.gain[i] / max((effect.after - effect.before)[i, : plan.confirm_images // 2].mean(), 1e-3),
                "ok": (effect.after[i] > 0).mean(),
                "gap": log_ratio(effect.gap[i], np.median(self.effect.gap[rest])),
                "l4": np.log((v[i].astype(float) ** 4).sum() / norms[i] ** 4 * v[i].size + 1e-9),
            }
            out.append(Evidence(goal, {k: float(x) for k, x in m.items()}, Trigger(0 * v[i, :1], v[i]) if bench.engine.bounded else None))
        return out
