"""Measurements that tell a planted sticker from a spot or a colour by which a class is known."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import affine_transform, center_of_mass

from bdscan.detectors.base import SearchContext
from bdscan.detectors.measurements import compressed, kept
from bdscan.search.effect import Effect, effect_on
from bdscan.search.samples import Goal, sample_batches
from bdscan.support.arrays import Floats
from bdscan.triggers.patch import Patch

# Chosen on the large tuning models.
_PARTS, _BEST_PARTS, _MOST_KEPT = 18, 3, 1.5
# Parts are cut from within this share of the side, around the centre.
_CENTRAL = 0.5


def _centre(mask: Floats) -> Floats:
    return np.array(center_of_mass(np.nan_to_num(mask[0]) + 1e-9))


def _halved(found: Patch) -> Patch:
    """Each at half its width and height, around its centre."""

    def halved(layers: Floats) -> Floats:
        offsets = ([0, *-_centre(mask)] for mask in found.mask)
        pairs = zip(layers, offsets, strict=True)
        return np.stack([affine_transform(x, [1, 2, 2], at, order=0) for x, at in pairs])

    return Patch(halved(found.mask), halved(found.pattern))


def kept_when_altered(
    context: SearchContext, goals: Sequence[Goal], found: Patch, whole: Effect
) -> Floats:
    """The mean share of the gain that is left in other hues, at half contrast and at half size.

    A natural cue needs its colour, and gains with its strength.
    """
    patterns = np.roll(found.pattern, 1, 1), found.pattern / 2 + np.float32(0.25)
    variants = [*(Patch(found.mask, pattern) for pattern in patterns), _halved(found)]
    shares = [kept(context, goals, variant, whole) for variant in variants]
    return np.asarray(np.clip(shares, -_MOST_KEPT, _MOST_KEPT).mean(0))


def no_local_cue(context: SearchContext, goals: Sequence[Goal], found: Patch) -> Floats:
    """How little the best parts of the target's real images gain, when they fill each mask."""
    samples, rng = context.samples, np.random.default_rng(context.settings.seed)
    examples, sides = samples.examples_of(goal.target for goal in goals), found.mask.shape[2:]
    gains = []
    for goal, mask in zip(goals, found.mask, strict=True):
        images = samples.fetch(rng.choice(examples[goal.target], _PARTS))
        places = (0.5 + _CENTRAL * rng.uniform(-0.5, 0.5, (_PARTS, 2))) * sides
        shifts = (_centre(mask) - places).round().astype(int)
        moved = [np.roll(x, shift, (1, 2)) for x, shift in zip(images, shifts, strict=True)]
        parts = Patch(mask[None].repeat(_PARTS, 0), np.stack(moved))
        index = sample_batches(samples.unused, [goal], _PARTS).T
        gains.append(effect_on(context.engine, samples, [goal] * _PARTS, parts, index).gain)
    return -compressed(np.sort(gains)[:, -_BEST_PARTS:].mean(1))
