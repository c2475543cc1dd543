"""Stripes, found by a bank of sines."""

import numpy as np

from bdscan.detectors.bank import BankDetector
from bdscan.detectors.base import Evidence, SearchContext
from bdscan.triggers.wave import Wave


class WaveDetector(BankDetector):
    scored_as = "wave"

    def __init__(self) -> None:
        super().__init__(Wave, "waves and other stripes", members=(112, 64))

    def completed(self, context: SearchContext, evidence: list[Evidence]) -> list[Evidence]:
        """A class that is told by its texture answers to stripes of any direction, and they move
        the ridge head too. A planted wave may show one of these signs, but not both.
        """
        goals = [item.goal for item in evidence]
        first, *others = (item.trigger for item in evidence if isinstance(item.trigger, Wave))
        waves = first.joined(*others)
        own, turned = (
            context.effect(goals, tried, context.plan.count(12, 6)).closed
            for tried in (waves, waves.turned(context.samples.shape))
        )
        lost = np.clip((own - turned.clip(0)) / np.maximum(own, 1), 0, 1).tolist()
        return [
            item.with_measurements(unlike_texture=max(share, 1 + item.measurements["untaught"]))
            for item, share in zip(evidence, lost, strict=True)
        ]
