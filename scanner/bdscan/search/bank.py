"""Searches without gradients, for any family: try a bank of triggers, and breed the best.

One forward pass scores a trigger for every target, so a bank's cost does not grow with the classes.
"""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from bdscan.engines.base import Engine, all_margins
from bdscan.search.effect import closure, stamped_images
from bdscan.search.samples import Effort, Goal, Samples, sample_batches
from bdscan.support.arrays import Floats, Ints
from bdscan.triggers.base import Trigger

T = TypeVar("T", bound=Trigger)

_CHILDREN, _SPREADS = 5, (0.6, 0.2)


def closed_gaps(before: Floats, after: Floats) -> Floats:
    """From logits, the share of the gap to each class that was closed."""
    return closure(all_margins(before), all_margins(after))


def responses(engine: Engine, samples: Samples, triggers: Trigger, index: Ints) -> Floats:
    """[triggers, images, classes]: the share of the gap to each class that a trigger closes.

    `index` holds the images, for all triggers alike or a row for each.
    """
    index = np.broadcast_to(index, (len(triggers), index.shape[-1]))

    def run(part: slice) -> list[Floats]:
        logits = engine.logits(stamped_images(engine, samples, triggers[part], index[part]))
        return [closed_gaps(samples.logits[index[part]], logits.reshape(*index[part].shape, -1))]

    return samples.in_chunks(run, *index.shape)[0]


def merits(samples: Samples, closed: Floats, index: Ints) -> Floats:
    """[triggers, classes], from `responses` on the images `index`.

    A backdoor may have one source or all, so the mean over the sources and the best one both count.
    """
    owners = samples.owners[index]
    sources = np.unique(owners)
    by_source = np.stack([closed[:, owners == source].mean(1) for source in sources], 1)
    other = sources[:, None] != np.arange(closed.shape[2])
    mean = (by_source * other).sum(1) / np.maximum(other.sum(0), 1)
    return np.asarray(np.nan_to_num(mean + np.where(other, by_source, -1).max(1) / 2, nan=-9))


def breed(
    engine: Engine,
    samples: Samples,
    goals: Sequence[Goal],
    parents: T,
    effort: Effort,
    rng: np.random.Generator,
) -> T:
    """One trigger a goal. Each round keeps the best of a parent and its children, on new images."""
    index = sample_batches(samples.search, goals, effort.images, rng)
    rows, size = np.arange(len(goals)), 1 + _CHILDREN
    targets = np.array([goal.target for goal in goals]).repeat(size)
    for step, spread in enumerate(np.geomspace(*_SPREADS, effort.steps).tolist()):
        children = parents[rows.repeat(_CHILDREN)].mutated(spread, samples.shape, rng)
        order = np.column_stack([rows, len(rows) + np.arange(len(children)).reshape(len(rows), -1)])
        tried = parents.joined(children)[order.ravel()]
        batch = index[:, step * effort.batch : (step + 1) * effort.batch].repeat(size, 0)
        closed = responses(engine, samples, tried, batch)[np.arange(len(tried)), :, targets]
        parents = tried[rows * size + np.nan_to_num(closed.mean(1)).reshape(-1, size).argmax(1)]
    return parents


def breeding_cost(effort: Effort) -> int:
    return effort.images * (1 + _CHILDREN)
