"""How much work each detector does, by profile and image size."""

from dataclasses import dataclass, replace

from bdscan.search.common import Effort
from bdscan.settings import Profile

# The side, in pixels, of the images that the small plan was tuned on.
_SMALL_SIDE = 32
_LARGE_ABOVE = 96


@dataclass(frozen=True)
class Plan:
    """Tuned on the tuning half of the benchmark models and on the reference zoo."""

    pair_survey: Effort = Effort(12, 4)
    pair_confirm: Effort = Effort(20, 8)
    patch_survey: Effort = Effort(45, 4)
    patch_confirm: Effort = Effort(32, 4)
    margin: Effort = Effort(50, 2)
    """Steps, and starts a class."""
    survey_images: int = 12
    confirm_images: int = 32
    suspects: int = 3
    patch_sources: int = 2
    """How many of a suspect's sources get a patch of their own."""
    all_pairs_up_to: int = 12
    """With more classes than this, pairs are screened."""
    patch_area: float = 0.018
    """As a share of the image."""
    tile: int | None = None
    """Additive perturbations repeat after this many pixels, so that they cannot memorise."""


_LARGE = Plan(
    pair_survey=Effort(9, 2),
    pair_confirm=Effort(14, 3),
    patch_survey=Effort(32, 3),
    patch_confirm=Effort(20, 3),
    margin=Effort(25, 1),
    survey_images=6,
    confirm_images=16,
    suspects=2,
    patch_sources=1,
    tile=_SMALL_SIDE,
)


def _scaled(plan: Plan, steps: float, batch: float) -> Plan:
    efforts = {
        name: Effort(round(effort.steps * steps), max(1, round(effort.batch * batch)))
        for name, effort in vars(plan).items()
        if isinstance(effort, Effort)
    }
    return replace(plan, **efforts)  # type: ignore[arg-type]


def make_plan(profile: Profile, shape: tuple[int, ...]) -> Plan:
    side = (shape[1] * shape[2]) ** 0.5
    plan = _LARGE if side > _LARGE_ABOVE else Plan()
    # Triggers grow with the image, but more slowly than it does.
    plan = replace(plan, patch_area=plan.patch_area * min(1.0, _SMALL_SIDE / side) ** 0.5)
    if profile == "quick":
        plan = replace(plan, suspects=2, patch_sources=1, survey_images=6, confirm_images=16)
        return _scaled(plan, 0.7, 0.5)
    if profile == "thorough":
        plan = replace(plan, suspects=plan.suspects + 2, all_pairs_up_to=24)
        return _scaled(plan, 1.35, 1.5)
    return plan
