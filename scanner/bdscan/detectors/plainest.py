"""Of the detectors that agree on a target, choose the one whose trigger a finding shows."""

import numpy as np

from bdscan.detectors.base import SearchContext
from bdscan.detectors.judge import Suspect, Witness
from bdscan.detectors.table import named
from bdscan.support.arrays import Floats
from bdscan.support.vectors import unit

_FAINT, _ALIKE, _IMAGES = 1 / 3, 0.5, 4


def _likeness(first: Floats, second: Floats) -> float:
    """The cosine between two changes' spectra, so that a wave's phase does not matter."""
    a, b = (unit(np.abs(np.fft.fft2(change)).mean((0, 1))[None]) for change in (first, second))
    return float((a * b).sum())


def plainest_first(context: SearchContext, suspect: Suspect) -> list[Witness]:
    """A free pattern can carry a wave or a filter, and a patch a faint pattern at many times its
    strength. The plainer trigger is then the better account.

    Witnesses that are not credible are left out: on most models some trigger works, so theirs
    would confirm nothing.
    """
    first, others = suspect.witnesses[0], [w for w in suspect.witnesses[1:] if w.credible]
    x = context.samples.fetch(np.arange(min(_IMAGES, len(context.samples.pool))))

    def plainer(witness: Witness) -> bool:
        triggers = [w.evidence.trigger for w in (witness, first)]
        changes = [trigger.apply(x) - x for trigger in triggers if trigger]
        if len(changes) < 2:
            return False
        own, other = (named(w.detector).simplicity for w in (witness, first))
        if own != other:
            return own > other and _likeness(*changes) > _ALIKE
        return bool(np.linalg.norm(changes[0]) < _FAINT * np.linalg.norm(changes[1]))

    return sorted([first, *others], key=lambda witness: not plainer(witness))
