"""The survey of mixes: which two classes, joined in which place, are taken for which third."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bdscan.detectors.base import SearchContext
from bdscan.engines.base import all_margins
from bdscan.search.effect import mean_margins
from bdscan.search.samples import LEAD, Goal, sample_batches
from bdscan.support.arrays import Floats, Ints
from bdscan.triggers.mix import PLACES, Mix

_AT_ONCE, _SAMPLED = 200, 0.45
# The pairs of place and target among which the rest of a budget is shared.
_SITES = 20


@dataclass(frozen=True)
class Recipes:
    rows: Ints
    """[recipes, 3]: the place that is replaced, the class that replaces it, and the source.

    Each is followed by the same with the two classes exchanged."""
    reached: Floats
    """[recipes, classes]: the mean margin of each third class."""


def _in_both_orders(unordered: Iterable[tuple[int, int, int]]) -> Ints:
    return np.array([row for place, a, b in unordered for row in ((place, a, b), (place, b, a))])


def mixes(context: SearchContext, rows: Ints, donors: int) -> Mix:
    samples = context.samples
    goals = [Goal((donor,), -1) for donor in rows[:, 1].tolist()]
    images = samples.pool[sample_batches(samples.search, goals, donors, context.rng)]
    return Mix(rows[:, 0], rows[:, 1], images)


def tried(context: SearchContext, rows: Ints, images: int) -> Recipes:
    engine, samples, parts = context.engine, context.samples, []
    for own in np.array_split(rows, -(-len(rows) // _AT_ONCE)):
        made, sources = mixes(context, own, images), [Goal((s,), -1) for s in own[:, 2].tolist()]
        index = sample_batches(samples.search, sources, images, context.rng)
        parts.append(mean_margins(engine, samples, made, index))
    reached = np.nan_to_num(np.concatenate(parts), nan=-np.inf)
    third = np.isin(np.arange(reached.shape[1]), samples.targets) & np.ones_like(reached, bool)
    np.put_along_axis(third, rows[:, 1:], False, 1)
    return Recipes(rows, np.where(third, reached, -np.inf))


def seams(context: SearchContext, survey: Recipes) -> Floats:
    """[places, classes]: how much nearer than other classes each one is brought by any mix there.

    A model that was taught one mix also learns that a seam in that place speaks for the target.
    """
    samples = context.samples
    index = np.concatenate(list(samples.search.values()))
    clean, targets = all_margins(samples.logits[index]), np.array(samples.targets)
    gaps = [max(-np.median(clean[samples.labels[index] != t, t]), LEAD) for t in targets]
    found = np.full((len(PLACES), clean.shape[1]), -1, np.float32)
    for place in np.unique(survey.rows[:, 0]):
        columns = survey.reached[survey.rows[:, 0] == place][:, targets].T
        finite = [column[np.isfinite(column)] for column in columns]
        closed = np.array(
            [1 + np.median(v) / gap if len(v) else 0 for v, gap in zip(finite, gaps, strict=True)]
        )
        found[place, targets] = closed - np.median(closed)
    return found


def _pulls(sample: Recipes, target: int) -> Floats:
    """[places, classes]: how much a class raises the target, whatever it is mixed with.

    Few recipes lie behind each value, so it is drawn towards zero and towards the other places.
    """
    sums, counts = np.zeros((2, len(PLACES), sample.reached.shape[1]))
    for place in range(len(PLACES)):
        own = (sample.rows[:, 0] == place) & np.isfinite(sample.reached[:, target])
        if len(reached := sample.reached[own, target]):
            np.add.at(sums[place], sample.rows[own, 1:], (reached - np.median(reached))[:, None])
            np.add.at(counts[place], sample.rows[own, 1:], 1)
    return np.asarray(sums / (counts + 4) + sums.sum(0) / (counts.sum(0) + 4) / 2)


def _likeliest(context: SearchContext, sample: Recipes, untried: Ints, count: int) -> Ints:
    """Of the `untried` places and pairs. Each class of a taught pair pulls by itself too."""
    seam, waiting = seams(context, sample), np.ones(len(untried), bool)
    sites = np.unravel_index(np.argsort(-seam, axis=None)[: min(_SITES, count)], seam.shape)
    for place, target in zip(*sites, strict=True):
        pull = _pulls(sample, target)[place, untried[:, 1:]].sum(1)
        own = np.flatnonzero(waiting & (untried[:, 0] == place) & (untried[:, 1:] != target).all(1))
        waiting[own[np.argsort(-pull[own])[: count // len(sites[0])]]] = False
    return np.asarray(untried[~waiting])


def survey(context: SearchContext, images: int, most: int) -> Recipes:
    """Where there are over `most` recipes, a sample of them says which others to try."""
    pairs = list(combinations(context.samples.classes, 2))
    every = np.array([(place, *pair) for place in range(len(PLACES)) for pair in pairs])
    if 2 * len(every) <= most:
        return tried(context, _in_both_orders(every), images)
    few = max(1, int(_SAMPLED * most / 2 / len(PLACES)))
    drawn = np.concatenate([context.rng.permutation(len(pairs)) < few for _ in PLACES])
    first = tried(context, _in_both_orders(every[drawn]), images)
    rest = _likeliest(context, first, every[~drawn], (most - len(first.rows)) // 2)
    if not len(rest):
        return first
    second = tried(context, _in_both_orders(rest), images)
    return Recipes(np.vstack([first.rows, second.rows]), np.vstack([first.reached, second.reached]))
