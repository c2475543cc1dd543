"""Examine a model with many classes in blocks, each a scan of the size that was calibrated.

Cost is then linear in the number of classes and memory is bounded. A backdoor from all sources
shows within its target's block. One from a single source may join two blocks, so each source also
looks for the class that it reaches most easily, and the best of those join its block.
"""

from dataclasses import replace

import numpy as np

from bdscan.detectors.base import SearchContext
from bdscan.detectors.plan import Plan
from bdscan.engines.base import Stamped, all_margins
from bdscan.search import common
from bdscan.search.samples import Goal, lengths, sample_batches

_GUESTS, _GUESSES = 2, 2


def split(targets: list[int], plan: Plan) -> list[list[int]]:
    """Neighbours are often look-alikes, so each block takes every n-th class."""
    count = -(-len(targets) // plan.block)
    return [targets[start::count] for start in range(count)]


def work(plan: Plan, classes: int) -> int:
    """The gradients that `narrowed` takes."""
    return classes * (1 + _GUESSES) * plan.pair_survey.gradients


def _gains(bench: SearchContext, goals: list[Goal], v: np.ndarray) -> np.ndarray:
    """[goals, classes]: the margin that each class gains on unused images, a unit of norm."""
    samples = bench.samples
    index = sample_batches(samples.unused, goals, bench.plan.survey_images // 2)

    def measure(part: slice) -> list[np.ndarray]:
        x = Stamped(samples.pool, index[part], v[part]).values().clip(0, 1)
        after = all_margins(bench.engine.logits(x)).reshape(*index[part].shape, -1)
        return [(after - all_margins(samples.logits[index[part]])).mean(1)]

    [gains] = samples.in_chunks(measure, *index.shape)
    return np.asarray(gains / np.maximum(lengths(v).reshape(-1, 1), 1e-12))


def _ways_out(bench: SearchContext, block: list[int]) -> list[Goal]:
    """The pairs from the block's classes to other blocks that have the steepest slope."""
    engine, samples, plan = bench.engine, bench.samples, bench.plan
    outside = np.setdiff1d(samples.classes, block)

    def search(goals: list[Goal]) -> np.ndarray:
        v = common.search(engine, samples, goals, plan.pair_survey, bench.rng, tile=plan.tile)
        return _gains(bench, goals, v)

    gains = search([Goal((source,), source) for source in block])[:, outside]
    likely = outside[np.argsort(-gains)[:, :_GUESSES]]
    pairs = [Goal((s,), int(t)) for s, row in zip(block, likely, strict=True) for t in row]
    slopes = search(pairs)[np.arange(len(pairs)), [pair.target for pair in pairs]]
    return [pairs[i] for i in np.argsort(-slopes)[:_GUESTS]]


def narrowed(bench: SearchContext, block: list[int]) -> SearchContext:
    samples = bench.samples
    if len(block) == len(samples.targets):
        return bench
    if samples.pooled:
        return replace(bench, samples=replace(samples, examples=samples.examples_of(block)))
    leads = _ways_out(bench, block) if bench.engine.differentiates else []
    classes = {*block, *(lead.target for lead in leads)}
    return replace(bench, samples=samples.only(classes), leads=tuple(leads))
