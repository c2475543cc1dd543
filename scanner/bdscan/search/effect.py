"""What triggers do to images, measured outside the optimiser."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdscan.engines.base import Engine, all_margins, margins
from bdscan.search.samples import LEAD, Goal, Samples, sample_batches
from bdscan.support.arrays import Bools, Floats, Ints
from bdscan.triggers.base import Trigger


def closure(before: Floats, after: Floats) -> Floats:
    """The share of the gap that was closed: 1 flips an image. No gap counts as less than usual."""
    return np.asarray((after - before) / np.maximum(-before, LEAD))


def stamped_images(engine: Engine, samples: Samples, triggers: Trigger, index: Ints) -> Floats:
    """Each trigger on its row of `index`, as one batch."""
    x = triggers.stamp(samples.fetch(index)).reshape(-1, *samples.shape)
    return np.asarray(x.clip(0, 1, out=x) if engine.bounded else x, np.float32)


def mean_margins(engine: Engine, samples: Samples, triggers: Trigger, index: Ints) -> Floats:
    """[triggers, classes]: every class's margin, averaged over each trigger's row of `index`."""

    def run(part: slice) -> list[Floats]:
        logits = engine.logits(stamped_images(engine, samples, triggers[part], index[part]))
        return [all_margins(logits).reshape(*index[part].shape, -1).mean(1)]

    return samples.in_chunks(run, *index.shape)[0]


def departures(
    engine: Engine, samples: Samples, triggers: Trigger, index: Ints, sources: Ints
) -> tuple[Floats, Floats, Bools]:
    """Where each trigger takes its row of `index`, which holds images of its source.

    Each array is [triggers, classes]: the margin reached, its rise, and whether it may be a target.
    """
    after = np.nan_to_num(mean_margins(engine, samples, triggers, index), nan=-1e3)
    labels = np.arange(after.shape[1])
    allowed = np.isin(labels, samples.targets) & (labels != sources[:, None])
    return after, after - all_margins(samples.logits[index]).mean(1), allowed


@dataclass(frozen=True)
class Effect:
    """Each array has one row a goal."""

    index: Ints
    """The images that were measured."""
    before: Floats
    after: Floats
    """Their margins."""

    def __getitem__(self, rows: Ints | slice) -> "Effect":
        return Effect(self.index[rows], self.before[rows], self.after[rows])

    def on_first(self, images: int) -> "Effect":
        return Effect(*(array[:, :images] for array in vars(self).values()))

    def joined(self, *others: "Effect") -> "Effect":
        return Effect(*(np.concatenate([vars(e)[n] for e in (self, *others)]) for n in vars(self)))

    @property
    def gain(self) -> Floats:
        return np.asarray((self.after - self.before).mean(1))

    @property
    def gap(self) -> Floats:
        return np.asarray(-self.before.mean(1))

    @property
    def closed(self) -> Floats:
        return np.asarray(self.gain / np.maximum(self.gap, LEAD))


def effect_on(
    engine: Engine, samples: Samples, goals: Sequence[Goal], triggers: Trigger, index: Ints
) -> Effect:
    targets = np.array([goal.target for goal in goals])[:, None]

    def run(part: slice) -> list[Floats]:
        logits = engine.logits(stamped_images(engine, samples, triggers[part], index[part]))
        return [margins(logits.reshape(*index[part].shape, -1), targets[part])]

    [after] = samples.in_chunks(run, *index.shape)
    return Effect(index, margins(samples.logits[index], targets), after)


def held_out_effect(
    engine: Engine, samples: Samples, goals: Sequence[Goal], triggers: Trigger, images: int
) -> Effect:
    """Of one trigger a goal, on `images` of its sources that no search sees."""
    return effect_on(
        engine, samples, goals, triggers, sample_batches(samples.unused, goals, images)
    )
