"""Choose the preprocessing under which a model makes most sense of the images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, log_softmax

from bdscan.images.matching import Matcher
from bdscan.images.preprocessing import Preprocessing
from bdscan.settings import Layout
from bdscan.support.arrays import Bytes, Floats, Ints

# Images seen by the end of each round, and the candidates that survive it.
_ROUNDS = ((12, 8), (40, 4), (160, 1))
_BRIEF_ROUNDS = ((8, 6), (24, 3), (64, 1))
_UNLABELLED_ROUNDS = ((48, 6), (160, 1))
# No trained classifier in the reference zoo leads by more than this, in logits, on its median
# image. A ReLU network that is fed 0..255 in place of 0..1 is as accurate, but leads by thousands.
_USUAL_LEAD = 30.0
# What each place in the list of conventions costs, so that the commoner of two equals wins.
_RARITY = 0.004


@dataclass(frozen=True)
class Candidate:
    preprocessing: Preprocessing
    layout: Layout
    predict: Callable[[Floats], Floats]
    """From preprocessed NCHW images to logits."""


@dataclass(frozen=True)
class Fit:
    candidate: Candidate
    accuracy: float | None
    loss: float


def as_pixels(images: Bytes) -> Floats:
    return np.ascontiguousarray(images.transpose(0, 3, 1, 2), np.float32) / np.float32(255)


def _fit(candidate: Candidate, logits: Floats, groups: Ints, matcher: Matcher | None) -> Fit:
    if not np.isfinite(logits).all():
        return Fit(candidate, 0.0 if matcher else None, np.inf)
    top = np.sort(logits)[:, -2:]
    oddness = np.log(max(1.0, float(np.median(top[:, 1] - top[:, 0])) / _USUAL_LEAD))
    if matcher is None:
        # A wrong convention crowds the images into a few classes. Confidence is no guide: too
        # large a range makes a model sure of everything.
        spread = entr(np.bincount(logits.argmax(1)) / len(logits)).sum() / np.log(logits.shape[1])
        return Fit(candidate, None, float(0.3 * oddness - spread))
    matching = matcher.match(groups, logits.argmax(1))
    surprise = -log_softmax(logits, axis=1)[np.arange(len(groups)), matching.outputs[groups]]
    loss = 1 - matching.accuracy + 0.1 * (np.minimum(surprise, 5).mean() + oddness)
    return Fit(candidate, matching.accuracy, float(loss))


def _order(groups: Ints) -> Ints:
    """Take the groups in turn, four images at a time, so that a short prefix can be matched."""
    place = np.arange(len(groups)) - np.searchsorted(groups, groups)
    return np.lexsort((groups, place // 4))


def rank(
    candidates: Sequence[Candidate],
    images: Bytes,
    groups: Ints,
    matcher: Matcher | None,
    keep: Sequence[Candidate] = (),
    *,
    brief: bool = False,
) -> list[Fit]:
    """The finalists, best first, and the best of `keep` among them. `groups` is sorted."""
    order = _order(groups)
    alive: dict[int, list[Floats]] = {place: [] for place in range(len(candidates))}
    fits: dict[int, Fit] = {}
    seen = 0
    rounds = (_BRIEF_ROUNDS if brief else _ROUNDS) if matcher else _UNLABELLED_ROUNDS
    for count, survivors in rounds:
        if seen >= len(order) or (fits and len(candidates) == 1):
            break
        pixels = as_pixels(images[order[seen:count]])
        for place, logits in alive.items():
            candidate = candidates[place]
            logits.append(candidate.predict(candidate.preprocessing.apply(pixels)))
        fits = {
            place: _fit(candidates[place], np.concatenate(logits), groups[order[:count]], matcher)
            for place, logits in alive.items()
        }
        fits = {p: fits[p] for p in sorted(fits, key=lambda p: fits[p].loss + _RARITY * p)}
        kept = [place for place in fits if candidates[place] in keep][:1]
        alive = {place: alive[place] for place in [*list(fits)[:survivors], *kept]}
        seen = count
    return list(fits.values())
