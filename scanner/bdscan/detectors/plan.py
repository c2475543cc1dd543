"""How much work each detector does, by profile and image size."""

from dataclasses import dataclass, replace

from bdscan.search.common import Effort
from bdscan.search.patch import Schedule
from bdscan.settings import Profile

# The sides, in pixels, of the images that the two plans were tuned on, and where they meet.
_SMALL_SIDE, _LARGE_SIDE, _LARGE_ABOVE = 32, 224, 96


@dataclass(frozen=True)
class Plan:
    """Tuned on the tuning part of the benchmark models and on the reference zoo."""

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
    pair_sources: int = 3
    null_pairs: int = 48
    """Screening keeps these sources for each target, and these random pairs to show the usual."""
    block: int = 64
    """With more classes than this, they are examined in blocks."""
    restarts: bool = True
    """Whether a pair search that stalls starts again from the step between the classes."""
    stalled_below: float = 0.5
    """A pair search has stalled if it closes less than this share of the gap on unused images."""
    # Many triggers have no gradient until most of them is there, so the mask starts wide.
    patch: Schedule = Schedule(first_area=0.5, area=0.018, colour_step=0.25)
    stalls_allowed: float = 0.25
    """The share of pair searches that may stall in a scan that clears a model."""
    tile: int | None = None
    """Additive perturbations repeat after this many pixels, so that they cannot memorise."""

    @property
    def large(self) -> bool:
        return self.tile is not None

    def pair_work(self, sources: int, targets: int) -> int:
        """About how many gradients the pairwise detector takes."""
        searches = min(sources, targets - 1) * targets
        if sources > self.all_pairs_up_to:
            searches = targets * (self.pair_sources + 1) + self.null_pairs
        return searches * self.pair_survey.gradients + self.suspects * self.pair_confirm.gradients

    def work(self, sources: int, targets: int) -> int:
        """And the three detectors together."""
        patches = (targets + self.suspects) * self.patch_survey.gradients
        patches += self.suspects * self.patch_sources * self.patch_confirm.gradients
        return self.pair_work(sources, targets) + patches + targets * self.margin.gradients


_LARGE = Plan(
    pair_survey=Effort(9, 2),
    pair_confirm=Effort(14, 3),
    patch_survey=Effort(64, 2),
    patch_confirm=Effort(32, 3),
    margin=Effort(25, 1),
    survey_images=6,
    confirm_images=16,
    suspects=2,
    patch_sources=1,
    # On the tuning fine-tunes an ordinary patch fails at this area and a trigger does not.
    patch=Schedule(first_area=0.1, area=0.0028, colour_step=0.12),
    # A repeating pattern is too weak to join most pairs of a clean model.
    stalls_allowed=0.85,
    tile=_SMALL_SIDE,
    block=12,
    restarts=False,
)
_QUICK = Plan(
    pair_survey=Effort(5, 2),
    pair_confirm=Effort(12, 3),
    patch_survey=Effort(22, 2),
    patch_confirm=Effort(16, 2),
    margin=Effort(15, 1),
    survey_images=3,
    confirm_images=12,
    suspects=2,
    patch_sources=1,
    # So few steps measure a slope, and are not meant to close the gap.
    stalled_below=0.1,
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
    small = _QUICK if profile == "quick" else Plan()
    plan, tuned_at = (_LARGE, _LARGE_SIDE) if side > _LARGE_ABOVE else (small, _SMALL_SIDE)
    # Triggers grow with the image, but more slowly than it does.
    area = plan.patch.area * (tuned_at / max(side, _SMALL_SIDE))
    plan = replace(plan, patch=replace(plan.patch, area=area))
    if profile == "quick" and plan.large:
        return _scaled(replace(plan, survey_images=3, confirm_images=12), 0.7, 0.5)
    if profile == "thorough":
        plan = replace(plan, suspects=plan.suspects + 2, all_pairs_up_to=24)
        return _scaled(plan, 1.35, 1.5)
    return plan
