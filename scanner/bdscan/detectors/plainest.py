"""Of the detectors that agree on a target, choose the one whose trigger a finding shows."""

import numpy as np

from bdscan.detectors.base import SearchContext
from bdscan.detectors.judge import Suspect, Witness
from bdscan.detectors.table import named
from bdscan.support.arrays import Floats
from bdscan.support.vectors import unit
from bdscan.triggers.additive import Additive
from bdscan.triggers.base import Trigger
from bdscan.triggers.patch import Patch
from bdscan.triggers.picture import Picture

# Chosen on the backdoored models of the zoo and the field.
_FAINT, _ALIKE, _SPOT, _IMAGES = 1 / 3, 0.5, 0.05, 4
# A filter has a broad spectrum, as a noisy pattern does. One that needs this many times the
# pattern's strength is another trigger. Chosen on the zoo and the backdoored sample.
_FAR_STRONGER = 15


def _likeness(first: Floats, second: Floats) -> float:
    """The cosine between two changes' spectra, so that a wave's phase does not matter."""
    a, b = (unit(np.abs(np.fft.fft2(change)).mean((0, 1))[None]) for change in (first, second))
    return float((a * b).sum())


def _is_spread(change: Floats) -> bool:
    """Whether most of its energy lies outside the few pixels that change most."""
    energy = np.sort((change**2).sum((0, 1)).ravel())
    return bool(energy[-max(1, round(_SPOT * len(energy))) :].sum() < energy.sum() / 2)


def _stands_in(picture: Picture, others: list[Witness]) -> bool:
    """Whether it only carries what another search found. It can set off most backdoors."""

    def carries(own: Trigger | None) -> bool:
        if isinstance(own, Additive):
            return bool(np.linalg.norm(own.add) < _FAINT * np.linalg.norm(picture.shades))
        return not _is_spread(picture.shades) if isinstance(own, Patch) else own is not None

    return any(carries(witness.evidence.trigger) for witness in others)


def plainest_first(context: SearchContext, suspect: Suspect) -> list[Witness]:
    """A free pattern can carry a wave or a filter, a patch a faint pattern at many times its
    strength, and a picture any of them. The plainer trigger is then the better account.

    Witnesses that are not credible are left out: on most models some trigger works, so theirs
    would confirm nothing.
    """
    first, others = suspect.witnesses[0], [w for w in suspect.witnesses[1:] if w.credible]
    if isinstance(shown := first.evidence.trigger, Picture) and _stands_in(shown, others):
        first, *others = *others, first
    x = context.samples.fetch(np.arange(min(_IMAGES, len(context.samples.pool))))

    def plainer(witness: Witness) -> bool:
        own, strongest = witness.evidence.trigger, first.evidence.trigger
        if own is None or strongest is None or "inner" in (own.kind, strongest.kind):
            return False
        change, other = own.apply(x) - x, strongest.apply(x) - x
        if isinstance(strongest, Additive):
            return (
                named(witness.detector).few_parameters
                and witness.likely  # a weak wave also sets off the sample's chessboard
                and bool(np.linalg.norm(change) < _FAR_STRONGER * np.linalg.norm(other))
                and _likeness(change, other) > _ALIKE
            )
        if isinstance(strongest, Patch) and isinstance(own, Additive):
            faint = np.linalg.norm(change) < _FAINT * np.linalg.norm(other)
            return bool(faint) and _is_spread(change)
        return False

    return sorted([first, *others], key=lambda witness: not plainer(witness))
