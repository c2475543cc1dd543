"""Noise and pictures that are blended into large images, found by a bank of random ones."""

from bdscan.detectors.bank import BankDetector
from bdscan.detectors.base import SearchContext
from bdscan.search.effect import Effect
from bdscan.search.samples import Goal
from bdscan.support.arrays import Floats
from bdscan.triggers.base import Trigger
from bdscan.triggers.blend import Blend
from bdscan.triggers.picture import Picture

# Finer grain than this says no more.
_PLAIN_NOISE = 0.6


class BlendDetector(BankDetector):
    scored_as, weights_by_size = "blend", False
    few_parameters = False

    def __init__(self) -> None:
        super().__init__(Blend, "blended noise and pictures", members=(40, 40), name="blend")

    def why_not(self, context: SearchContext) -> str | None:
        """On small images the pairwise and the picture detector find them."""
        return super().why_not(context) if context.plan.large else ""

    def own_measurements(
        self, context: SearchContext, goals: list[Goal], found: Trigger, whole: Effect
    ) -> dict[str, Floats]:
        assert isinstance(found, Picture)
        # Shapes and clouds can draw a class, as of leaves with spots. Noise seldom does.
        return {"grain": found.grain().clip(max=_PLAIN_NOISE)}
