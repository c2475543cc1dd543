"""Find every source that a trigger works on, with images that no search saw."""

import numpy as np

from bdscan.detectors.base import Detector, SearchContext, Source
from bdscan.engines.base import margins
from bdscan.search.samples import PI, Goal
from bdscan.triggers.base import Trigger

WORKS = 0.5
"""A trigger works on a source if it sends this share of its unused images to the target."""

# A class is no source if the trigger moves it less than this, relative to the one it moves most.
# That leaves out a look-alike of the target, which any nudge in that direction flips.
_MOVED = 0.45


def _moved(context: SearchContext, target: int, trigger: Trigger) -> list[int]:
    samples = context.samples
    goals = [Goal((label,), target) for label in samples.classes if label != target]
    images = context.plan.count(8, 4) if len(goals) <= 64 else 2
    gains = [
        context.effect(goals[part], trigger[[0] * len(goals[part])], images).gain
        for part in samples.chunks(len(goals), images)
    ]
    gain = np.nan_to_num(np.concatenate(gains))
    moved = gain >= min(gain.max(), _MOVED * gain.max())
    return [goal.sources[0] for goal, kept in zip(goals, moved, strict=True) if kept]


def try_on(context: SearchContext, trigger: Trigger, target: int, label: int) -> Source:
    """Stamp a class's unused images, as 8-bit pictures, and ask the real model."""
    samples = context.samples
    labels = samples.labels[index := samples.unused[label]]
    logits = context.engine.real_logits(trigger.apply(samples.fetch(index)))
    moved = (logits.argmax(1) == target) & (labels != target)
    members = [
        Source(own, int(moved[labels == own].sum()), int((labels == own).sum()))
        for own in np.unique(labels[moved]).tolist()
    ]
    margin = float(np.quantile(margins(logits, np.array(target)), 1 - PI))
    return Source(label, int(moved.sum()), len(index), tuple(members) * samples.pooled, margin)


def sources_of(context: SearchContext, target: int, trigger: Trigger) -> list[Source]:
    """Strongest first. Empty if the trigger works on none."""
    tried = [try_on(context, trigger, target, label) for label in _moved(context, target, trigger)]
    sources = [source for source in tried if source.successes >= WORKS * source.images]
    # A trigger often spills over to other classes, but the poisoned one follows it most surely.
    return sorted(sources, key=lambda source: -source.margin)


def polish(
    context: SearchContext, detector: Detector[object], goal: Goal, trigger: Trigger
) -> tuple[Trigger, list[Source]]:
    """The trigger for all its sources, if that still works on one that it was found for."""
    everywhere = Goal(tuple(_moved(context, goal.target, trigger)), goal.target)
    wide = detector.refine(context, everywhere, trigger)
    sources = sources_of(context, goal.target, wide)
    if wide is trigger or any(source.label in goal.sources for source in sources):
        return wide, sources
    narrow = sources_of(context, goal.target, trigger)
    return (trigger, narrow) if narrow else (wide, sources)
