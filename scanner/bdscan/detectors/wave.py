"""Stripes, found by a bank of sines."""

from dataclasses import replace

import numpy as np

from bdscan.detectors.bank import BankDetector, Tried
from bdscan.detectors.base import Result, SearchContext
from bdscan.detectors.measurements import lost_at_half
from bdscan.search.effect import Effect
from bdscan.search.samples import LEAD, Goal
from bdscan.support.arrays import Floats
from bdscan.triggers.base import Trigger
from bdscan.triggers.wave import Wave

# To keep more of the gain than this is no more suspicious.
_KEPT = 0.7


class WaveDetector(BankDetector):
    scored_as = "wave"
    breeds = True

    def __init__(self) -> None:
        super().__init__(Wave, "waves and other stripes", members=(112, 64))

    def own_measurements(
        self, context: SearchContext, goals: list[Goal], found: Trigger, whole: Effect
    ) -> dict[str, Floats]:
        assert isinstance(found, Wave)
        turned, opposite = (
            context.effect(goals, tried, whole.index.shape[1])
            for tried in (found.turned(context.samples.shape), found.projected(-found.size()))
        )
        lost = (whole.closed - turned.closed.clip(0)) / np.maximum(whole.closed, 1)
        kept = opposite.gain / np.maximum(whole.gain, LEAD / 2)
        return {
            "lost_at_half": lost_at_half(context, goals, found, whole),
            "lost_when_turned": lost.clip(0, 1),
            # Stripes that draw a part of the target must lie in one place. Planted ones need not.
            "kept_in_antiphase": kept.clip(-_KEPT, _KEPT),
        }

    def result(
        self, context: SearchContext, survey: Tried, goals: list[Goal], found: Trigger
    ) -> Result:
        """A class that is told by its texture answers to stripes of any direction, and they move
        the ridge head too. A planted wave may show one of these signs, but not both.
        """
        result, evidence = super().result(context, survey, goals, found), []
        for item in result.evidence:
            signs = item.measurements["lost_when_turned"], 1 + item.measurements["untaught"]
            evidence.append(item.with_measurements(unlike_texture=max(signs)))
        return replace(result, evidence=evidence)
