"""Neural Cleanse and TABOR: the target whose mask is an outlier by the median absolute deviation.

As published, they make no correction for testing every class.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bdscan.detectors.base import SearchContext, Trigger
from bdscan.search import cleanse

NAMES = ("neural-cleanse", "tabor")
MIN_TARGETS = 4
_MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class RivalResult:
    target: int
    index: float
    """The anomaly index. The published threshold of 2 is a p-value of 0.046."""
    trigger: Trigger

    @property
    def p_value(self) -> float:
        return float(2 * ndtr(-self.index))


def work(targets: int) -> int:
    return targets * cleanse.EFFORT.gradients


def run(bench: SearchContext, name: str) -> RivalResult | None:
    """None with too few classes, or if a search never made its trigger work."""
    if len(goals := bench.from_everywhere()) < MIN_TARGETS:
        return None
    found, sizes = cleanse.search(bench.engine, bench.samples, goals, bench.rng, name == "tabor")
    if not np.isfinite(sizes).all():
        return None
    best, usual = int(sizes.argmin()), np.median(sizes)
    spread = max(_MAD_TO_SIGMA * float(np.median(np.abs(sizes - usual))), 1e-9)
    trigger = Trigger(found.mask[best], found.add[best])
    return RivalResult(goals[best].target, float(usual - sizes[best]) / spread, trigger)
