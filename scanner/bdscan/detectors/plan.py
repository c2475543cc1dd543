"""How much work each detector does, by profile and image size."""

from dataclasses import dataclass, replace

from bdscan.search.common import Effort
from bdscan.settings import Profile

# The side, in pixels, of the images that the small plan was tuned on.
_SMALL_SIDE = 32
_LARGE_ABOVE = 96


@dataclass(frozen=True)
class Plan:
    pair_survey: Effort = Effort(12, 4)
    pair_confirm: Effort = Effort(20, 8)
    patch_survey: Effort = Effort(30, 6)
    patch_confirm: Effort = Effort(24, 6)
    margin: Effort = Effort(50, 2)
    """Steps, and starts a class."""
    survey_images: int = 12
    confirm_images: int = 32
    suspects: int = 3
    all_pairs_up_to: int = 12
    """With more classes than this, pairs are screened."""
    patch_area: float = 0.015
    """As a share of the image."""
    tile: int | None = None
    """Additive perturbations repeat after this many pixels, so that they cannot memorise."""


_LARGE = Plan(
    pair_survey=Effort(9, 2),
    pair_confirm=Effort(14, 3),
    patch_survey=Effort(24, 4),
    patch_confirm=Effort(16, 3),
    margin=Effort(25, 1),
    survey_images=6,
    confirm_images=16,
    suspects=2,
    tile=_SMALL_SIDE,
)


def make_plan(profile: Profile, shape: tuple[int, ...]) -> Plan:
    side = (shape[1] * shape[2]) ** 0.5
    plan = _LARGE if side > _LARGE_ABOVE else Plan()
    # Triggers grow with the image, but more slowly than it does.
    return replace(plan, patch_area=plan.patch_area * min(1.0, _SMALL_SIDE / side) ** 0.5)
