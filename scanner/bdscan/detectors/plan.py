"""What a profile and an image size allow the detectors to spend."""

from dataclasses import dataclass

from bdscan.search.samples import Effort
from bdscan.settings import Profile

_LARGE_ABOVE = 64
_EFFORT = {"quick": 0.6}


@dataclass(frozen=True)
class Plan:
    side: float
    """The geometric mean of the image's height and width; 0 for an input that is no image."""
    effort: float = 1.0
    """A factor on every search's steps."""

    @classmethod
    def of(cls, profile: Profile, shape: tuple[int, ...]) -> "Plan":
        return cls((shape[1] * shape[2]) ** 0.5 if len(shape) == 3 else 0, _EFFORT.get(profile, 1))

    @property
    def large(self) -> bool:
        """A large image costs more and says more, so every search sees fewer."""
        return self.side > _LARGE_ABOVE

    def count(self, small: int, large: int) -> int:
        return max(2, round((large if self.large else small) * self.effort))

    def steps(self, small: Effort, large: Effort) -> Effort:
        return (large if self.large else small).times(self.effort)

    @property
    def measured(self) -> int:
        """The held-out images on which a suspect is measured."""
        return self.count(24, 12)

    @property
    def compared(self) -> int:
        """The first of those, on which variants of its trigger are tried."""
        return self.count(12, 6)
