"""Turn a suspect's evidence into one trigger, and find every source that it works on."""

from dataclasses import dataclass, replace

import numpy as np

from bdscan.detectors.base import SearchContext, Trigger
from bdscan.engines.base import margins
from bdscan.search import common, patch
from bdscan.search.samples import Goal
from bdscan.support.arrays import Floats

WORKS = 0.5
"""A trigger works on a source if it sends this share of its unused images to the target."""

# A class is no source if the trigger moves it less than this, relative to the one it moves most.
# That leaves out a look-alike of the target, which any nudge in that direction flips.
_MOVED = 0.45
# The search stops where a share PI has flipped; a little further, the rest have too.
_OVERSHOOT = 1.25
# A trigger may grow this much to take in more sources. Any image can be flipped by a larger one.
_GROWTH = 2


@dataclass(frozen=True)
class Source:
    label: int
    successes: int
    images: int
    members: tuple["Source", ...] = ()
    """Where the source is a pool of classes, those of them that the trigger moved."""
    margin: float = 0.0
    """The target's margin that four stamped images in five exceed."""


@dataclass(frozen=True)
class Confirmed:
    trigger: Trigger
    sources: list[Source]
    """Strongest first. Empty if the trigger works on none."""


def _moved(bench: SearchContext, target: int, trigger: Trigger) -> list[int]:
    goals = [Goal((label,), target) for label in bench.samples.classes if label != target]

    def for_all(array: Floats) -> Floats:
        return np.broadcast_to(array, (len(goals), *array.shape))

    images = bench.plan.survey_images if len(goals) <= bench.plan.block else 3
    gain = bench.gauge.measure(goals, images, for_all(trigger.add), for_all(trigger.mask)).gain
    moved = gain >= min(gain.max(), _MOVED * gain.max())
    return [goal.sources[0] for goal, kept in zip(goals, moved, strict=True) if kept]


def try_on(bench: SearchContext, trigger: Trigger, target: int, label: int) -> Source:
    """Stamp a class's unused images, as 8-bit pictures, and ask the real model."""
    x = bench.samples.fetch(index := bench.samples.unused[label])
    stamped = trigger.stamp(x) if bench.engine.bounded else x + trigger.add
    labels = bench.samples.labels[index]
    logits = bench.engine.real_logits(stamped)
    moved = (logits.argmax(1) == target) & (labels != target)
    members = [
        Source(own, int(moved[labels == own].sum()), int((labels == own).sum()))
        for own in np.unique(labels[moved]).tolist()
    ]
    margin = float(np.quantile(margins(logits, np.array(target)), 1 - common.PI))
    return Source(label, int(moved.sum()), len(x), tuple(members) * bench.samples.pooled, margin)


def measure(bench: SearchContext, target: int, trigger: Trigger) -> Confirmed:
    tried = [try_on(bench, trigger, target, label) for label in _moved(bench, target, trigger)]
    sources = [source for source in tried if source.successes >= WORKS * source.images]
    # A trigger often spills over to other classes, but the poisoned one follows it most surely.
    sources.sort(key=lambda source: -source.margin)
    return Confirmed(trigger, sources)


def _widened(bench: SearchContext, target: int, trigger: Trigger) -> Trigger:
    """Search once more, on all the classes that the trigger moves."""
    goals = [Goal(tuple(_moved(bench, target, trigger)), target)]
    engine, samples, plan, rng = bench.engine, bench.samples, bench.plan, bench.rng
    if trigger.mask.any():
        pattern = np.where(trigger.mask > 0, trigger.add / np.maximum(trigger.mask, 1e-9), 0.5)
        start = patch.Patches(trigger.mask[None], pattern[None].astype(np.float32))
        area = _GROWTH * plan.patch.area
        schedule = replace(plan.patch, first_area=area, area=area)
        found = patch.search(engine, samples, goals, plan.patch_confirm, rng, start, schedule)
        return Trigger(found.mask[0], found.add[0])
    [v] = common.search(
        engine, samples, goals, plan.pair_confirm, rng, trigger.add[None], plan.tile
    )
    grown = np.linalg.norm(v) > _GROWTH * np.linalg.norm(trigger.add)
    return Trigger.additive((trigger.add if grown else v) * np.float32(_OVERSHOOT))


def polish(bench: SearchContext, goal: Goal, trigger: Trigger) -> Confirmed:
    """The trigger for all its sources, if that still works on the one that it was found for."""
    if not bench.engine.differentiates:
        return measure(bench, goal.target, trigger)
    wide = measure(bench, goal.target, _widened(bench, goal.target, trigger))
    if any(source.label in goal.sources for source in wide.sources):
        return wide
    narrow = measure(bench, goal.target, trigger)
    return narrow if narrow.sources else wide
