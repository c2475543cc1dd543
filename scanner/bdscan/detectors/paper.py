"""The paper's detector: the pair with the smallest norm, tested against a Gamma null."""

import numpy as np

from bdscan.arrays import Floats
from bdscan.detectors.base import Bench, PaperResult, Trigger
from bdscan.engines.base import margins
from bdscan.inference.gamma import paper_test
from bdscan.search import common
from bdscan.search.samples import Goal, deal, each, lengths

_EFFORT = common.Effort(steps=26, batch=8)
_IMAGES, _ROUNDS = 30, 3
# A norm that would have to be extrapolated further than this is censored.
_FURTHEST = 2.0


def _stretch(before: Floats, after: Floats) -> Floats:
    """By linear interpolation, the multiple of each perturbation that flips a share `PI`."""
    needed = np.maximum(-before, 1e-3) / np.maximum(after - before, 1e-9)
    return np.asarray(np.quantile(needed, common.PI, axis=1))


def test_pairs(
    bench: Bench, goals: list[Goal], v: Floats, before: Floats, after: Floats, fair: int
) -> PaperResult | None:
    """Test perturbations whose margins have been measured. The first `fair` make the null."""
    stretch = _stretch(before, after)
    censored = stretch > _FURTHEST
    stretch = np.minimum(stretch, _FURTHEST)
    norms = lengths(v).ravel() * stretch
    best = int(np.argmin(np.where(censored, np.inf, norms)))
    p_value = paper_test(norms[:fair], censored[:fair], len(bench.samples.classes), norms[best])
    if p_value is None:
        return None
    trigger = Trigger.additive(v[best] * np.float32(stretch[best]))
    return PaperResult(goals[best], p_value, trigger, float(censored[:fair].mean()))


def run(bench: Bench) -> PaperResult | None:
    """Search every pair and measure on the search's own images, as the paper does."""
    engine, samples = bench.engine, bench.samples
    goals = bench.all_pairs()
    v = common.search(engine, samples, goals, _EFFORT, bench.rng)
    index = deal(samples.search, goals, _IMAGES)
    targets = np.array([goal.target for goal in goals])[:, None]
    before = margins(samples.logits[index], targets)
    after = np.zeros_like(before)
    for round_ in range(_ROUNDS):
        if round_:
            v *= each(_stretch(before, after).clip(1 / _FURTHEST, _FURTHEST), v)
        for i, images in enumerate(index):
            after[i] = margins(engine.logits((samples.fetch(images) + v[i]).clip(0, 1)), targets[i])
    return test_pairs(bench, goals, v, before, after, len(goals))


def work(bench: Bench) -> int:
    """The gradients that `run` takes."""
    return len(bench.all_pairs()) * _EFFORT.gradients
