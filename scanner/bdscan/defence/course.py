"""How long and how hard a repair trains. Tuned on the models that docs/defences.md names."""

from collections.abc import Sequence
from typing import NamedTuple

from bdscan.triggers.base import Overlay, Trigger


class Course(NamedTuple):
    rounds: int
    """Each starts with a search for the triggers that are left."""
    steps: int
    """In a round."""
    clean: int
    """Images in a batch."""
    stamped: int
    pace: float
    """A factor on the rate."""


_FULL = Course(rounds=6, steps=100, clean=24, stamped=6, pace=1.0)
# Warps, filters and mixes vary by image, and need more stamped ones.
_STAMPED_WHOLE = 16
# On large images they mostly meet pretrained features, which let go of them soon and are easily
# spoilt. A patch there still takes the full course.
_BRIEF = Course(rounds=3, steps=40, clean=8, stamped=6, pace=0.4)
# A trigger that changes the whole image is more mixed up with the classes than a patch is.
_PACE_WHOLE = 2.0


def course_for(triggers: Sequence[Trigger], large: bool) -> Course:
    overlays = [isinstance(trigger, Overlay) for trigger in triggers]
    if large and overlays and not any(overlays):
        return _BRIEF
    divisible = all(trigger.divisible for trigger in triggers)
    return _FULL._replace(
        stamped=_FULL.stamped if divisible else _STAMPED_WHOLE,
        pace=_FULL.pace if all(overlays) else _PACE_WHOLE,
    )
