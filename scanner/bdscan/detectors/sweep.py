"""For a model with no gradient: targets that a few pixels reach far more easily than the others.

It sees patches and few-pixel triggers only, so it can accuse a model but never clear one.
"""

import numpy as np

from bdscan.detectors.base import Evidence, SearchContext, Trigger, log_ratio
from bdscan.search.samples import Goal, sample_batches
from bdscan.search.sweep import Sweep

NAME = "sweep"

_TARGETS, _IMAGES, _AREA = 10, 20, 0.012
# Patches that close less than this share of the gap have all failed alike.
_FAILED = 0.25


def work(classes: int) -> int:
    """About how many forward passes `run` takes."""
    return 800 * max(_IMAGES, min(classes, 4 * _IMAGES)) + 3500 * min(classes, _TARGETS)


def run(bench: SearchContext) -> list[Evidence]:
    samples, sweep = bench.samples, Sweep(bench.engine, bench.samples, bench.rng)
    count = max(_IMAGES, min(len(samples.classes), 4 * _IMAGES))
    [index] = sample_batches(samples.search, [Goal(tuple(samples.classes), -1)], count, bench.rng)
    canvases, gains = sweep.windows(index)
    labels, starts = samples.owners[index], []
    for target in samples.targets:
        sources = sorted(set(labels.tolist()) - {target})
        moved = np.stack([gains[:, labels == s, target].mean(1) for s in sources], 1)
        # A backdoor may have one source or all.
        merit = moved.mean(1) + moved.max(1)
        best = int(merit.argmax())
        kept = [s for s, m in zip(sources, moved[best], strict=True) if m >= moved[best].max() / 2]
        starts.append((merit[best], Goal(tuple(kept or sources), target), canvases[best]))
    starts = sorted(starts, key=lambda start: -start[0])[:_TARGETS]

    goals = [goal for _, goal, _ in starts]
    found = sweep.patches(
        np.stack([sweep.climb(canvas, goal, _AREA) for _, goal, canvas in starts])
    )
    # On a clean model a patch can flip one neighbouring class. A trigger, even one planted for a
    # single source, moves the others too, so each patch is measured on them all.
    everywhere = {goal.target: goal for goal in bench.from_everywhere()}
    wide = [everywhere[goal.target] for goal in goals]
    effect = bench.gauge.measure(wide, bench.plan.confirm_images, found.add, found.mask)
    evidence = []
    for i, goal in enumerate(goals):
        rival = max(np.quantile(np.delete(effect.gain, i), 0.75), _FAILED * np.median(effect.gap))
        measurements = {
            "lead": log_ratio(effect.gain[i], float(rival)),
            "strength": log_ratio(effect.gain[i], float(np.median(effect.gap))),
            "success": float((effect.after[i] > 0).mean()),
        }
        evidence.append(Evidence(goal, measurements, Trigger(found.mask[i], found.add[i])))
    return evidence
