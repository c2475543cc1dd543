"""Patches on large images, and among many classes, found by a bank of stickers."""

import numpy as np

from bdscan.detectors.bank import BankDetector
from bdscan.detectors.base import SearchContext
from bdscan.detectors.measurements import kept, lost_at_half
from bdscan.search.effect import Effect
from bdscan.search.samples import Goal
from bdscan.support.arrays import Floats
from bdscan.triggers.base import Trigger
from bdscan.triggers.patch import Patch
from bdscan.triggers.sticker import Sticker


class StickerDetector(BankDetector):
    scored_as, weights_by_size = "sticker", False
    few_parameters = False
    has_panels = False
    # A blot of a class's own colour reaches furthest, and would crowd out a planted sticker. Chosen
    # on the large tuning models.
    promise = BankDetector.promise | {"channels_untaught": 2.0}

    def __init__(self) -> None:
        super().__init__(Sticker, "stickers", members=(170, 96), name="sticker")

    def why_not(self, context: SearchContext) -> str | None:
        """On small images the patch detector finds all that this one does."""
        return super().why_not(context) if context.plan.large or context.many_classes else ""

    def own_measurements(
        self, context: SearchContext, goals: list[Goal], found: Trigger, whole: Effect
    ) -> dict[str, Floats]:
        assert isinstance(found, Patch)
        inverted = Patch(found.mask, 1 - found.pattern)
        return {
            "lost_at_half": lost_at_half(context, goals, found, whole),
            # A spot that tells a class has its colours. A taught sticker also answers to its edges.
            "kept_when_inverted": kept(context, goals, inverted, whole).clip(-1.5, 2),
            "few_classes": np.full(len(goals), not context.many_classes, np.float32),
        }
