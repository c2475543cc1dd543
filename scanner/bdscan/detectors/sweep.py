"""For a model with no gradient: targets that a few pixels reach far more easily than the others.

It sees patches and few-pixel triggers only, so it can accuse a model but never clear one.
"""

import numpy as np

from bdscan.detectors.base import Detector, Evidence, Result, SearchContext
from bdscan.detectors.leads import log_ratio
from bdscan.search.samples import Goal, sample_batches
from bdscan.search.sweep import Sweep
from bdscan.support.arrays import Floats

_TARGETS, _IMAGES, _AREA = 10, 20, 0.012
# Patches that close less than this share of the gap have all failed alike.
_FAILED = 0.25

Starts = list[tuple[Goal, Floats]]
"""The likeliest targets, each with its best window."""


def _images(context: SearchContext) -> int:
    return max(_IMAGES, min(len(context.samples.classes), 4 * _IMAGES))


class SweepDetector(Detector[Starts]):
    name = "sweep"
    scored_as = "sweep"
    looks_for = "patches, without a gradient"
    reference = "sweep"

    def why_not(self, context: SearchContext) -> str | None:
        return (
            ""
            if context.engine.differentiates or "default" not in context.settings.detectors
            else None
        )

    def cost(self, context: SearchContext) -> float:
        return 800 * _images(context) + 3500 * min(len(context.samples.targets), _TARGETS)

    def survey(self, context: SearchContext) -> Starts:
        samples, everywhere = context.samples, context.samples.from_everywhere(-1)
        [index] = sample_batches(samples.search, [everywhere], _images(context), context.rng)
        canvases, gains = Sweep(context.engine, samples, context.rng).windows(index)
        labels, starts = samples.owners[index], []
        for target in samples.targets:
            sources = sorted(set(labels.tolist()) - {target})
            moved = np.stack([gains[:, labels == s, target].mean(1) for s in sources], 1)
            # A backdoor may have one source or all.
            merit = moved.mean(1) + moved.max(1)
            best = int(merit.argmax())
            row = moved[best]
            kept = [s for s, m in zip(sources, row, strict=True) if m >= row.max() / 2]
            starts.append((merit[best], Goal(tuple(kept or sources), target), canvases[best]))
        return [start[1:] for start in sorted(starts, key=lambda start: -start[0])[:_TARGETS]]

    def confirm(self, context: SearchContext, survey: Starts) -> Result:
        sweep = Sweep(context.engine, context.samples, context.rng)
        found = sweep.patches(
            np.stack([sweep.climb(canvas, goal, _AREA) for goal, canvas in survey])
        )
        # On a clean model a patch can flip one neighbouring class. A trigger, even one planted for
        # a single source, moves the others too, so each patch is measured on them all.
        wide = [context.samples.from_everywhere(goal.target) for goal, _ in survey]
        effect = context.effect(wide, found, 16 if context.plan.large else 32)
        gap, evidence = float(np.median(effect.gap)), []
        for i, (goal, _) in enumerate(survey):
            rival = max(float(np.quantile(np.delete(effect.gain, i), 0.75)), _FAILED * gap)
            # Too few models have no gradient to fit these weights. They are round numbers, picked
            # on the benchmark's forests and binarized networks.
            score = log_ratio(effect.gain[i], rival) + log_ratio(effect.gain[i], gap)
            score += 2 * float((effect.after[i] > 0).mean())
            evidence.append(Evidence(goal, found[i], {"score": score}))
        return Result(evidence)
