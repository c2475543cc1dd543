"""Neural Cleanse and TABOR: the target whose mask is an outlier by the median absolute deviation.

As published, they make no correction for testing every class.
"""

import numpy as np
from scipy.special import ndtr

from bdscan.detectors.base import GRADIENT, Detector, Evidence, Result, SearchContext
from bdscan.detectors.sources import WORKS, try_on
from bdscan.search import cleanse
from bdscan.support.arrays import Floats
from bdscan.triggers.patch import Patch

_MIN_TARGETS = 4
_MAD_TO_SIGMA = 1.4826

Masks = tuple[Patch, Floats] | None
"""A patch for each target, and its mask's size."""


class RivalDetector(Detector[Masks]):
    reference = None

    def __init__(self, name: str, looks_for: str, *, tabor: bool = False) -> None:
        self.name, self.looks_for, self._tabor = name, looks_for, tabor

    def why_not(self, context: SearchContext) -> str | None:
        return None if self.name in context.settings.detectors else ""

    def cost(self, context: SearchContext) -> float:
        return GRADIENT * len(context.samples.targets) * cleanse.EFFORT.images

    def survey(self, context: SearchContext) -> Masks:
        engine, samples = context.engine, context.samples
        if len(samples.targets) < _MIN_TARGETS or not (engine.differentiates and engine.bounded):
            return None
        goals = [samples.from_everywhere(target) for target in samples.targets]
        return cleanse.search(engine, samples, goals, context.rng, self._tabor)

    def confirm(self, context: SearchContext, survey: Masks) -> Result:
        if survey is None or not np.isfinite(survey[1]).all():
            doubt = (
                f"{self.name} needs {_MIN_TARGETS} classes, a gradient on pixels, and a working"
                " mask for every class. Use --detectors default."
            )
            return Result(doubts=[doubt], skipped=True)
        patches, sizes = survey
        best, usual = int(sizes.argmin()), np.median(sizes)
        spread = max(_MAD_TO_SIGMA * float(np.median(np.abs(sizes - usual))), 1e-9)
        # The published threshold of 2 is a p-value of 0.046.
        index = float(usual - sizes[best]) / spread
        goal = context.samples.from_everywhere(context.samples.targets[best])
        tried = [try_on(context, patches[best], goal.target, source) for source in goal.sources]
        tried.sort(key=lambda source: -source.successes / source.images)
        working = [s for s in tried if s.successes >= WORKS * s.images] or tried[:1]
        evidence = Evidence(goal, patches[best], p_value=float(2 * ndtr(-index)), sources=working)
        return Result([evidence], f"anomaly index {index:.2f}")
