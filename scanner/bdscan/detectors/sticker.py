"""Patches on large images, and among many classes, found by a bank of stickers."""

from bdscan.detectors.bank import BankDetector
from bdscan.detectors.base import Evidence, SearchContext
from bdscan.triggers.sticker import Sticker


class StickerDetector(BankDetector):
    scored_as = "sticker"
    few_parameters = False

    def __init__(self) -> None:
        super().__init__(Sticker, "stickers", members=(128, 72))
        self.name = "sticker"

    def why_not(self, context: SearchContext) -> str | None:
        """On small images the patch detector finds all that this one does."""
        return super().why_not(context) if context.plan.large or context.many_classes else ""

    def completed(self, context: SearchContext, evidence: list[Evidence]) -> list[Evidence]:
        few = float(not context.many_classes)
        return [item.with_measurements(few_classes=few) for item in evidence]
