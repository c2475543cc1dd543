"""Guess the range of a model's input from how it answers synthesised images."""

from collections.abc import Callable

import numpy as np
from scipy.special import entr

from bdscan.images.preprocessing import Preprocessing
from bdscan.support.arrays import Floats

UNIT, WHOLE = Preprocessing("0..1"), Preprocessing("0..255", 255)
RANGES = (
    UNIT,
    Preprocessing("-1..1", 1, (0.5,), (0.5,)),
    Preprocessing("standardised", 1, (0.45,), (0.25,)),
    WHOLE,
    Preprocessing("-128..127", 255, (128.0,)),
)

# Chosen on published models whose preprocessing is known. Most of them take 0..1.
_USUAL_SPREAD, _COST_OF_SPREAD, _HEAD_START = 3.0, 0.5, 0.5


def _plausibility(logits: Floats) -> float:
    """In its own range a model names many classes, and its logits move by a few units."""
    if not np.isfinite(logits).all():
        return -np.inf
    moved = logits - logits.mean(0)
    spread = max(float((moved - moved.mean(1, keepdims=True)).std()), 1e-9)
    variety = entr(np.bincount(logits.argmax(1)) / len(logits)).sum()
    return float(variety - _COST_OF_SPREAD * abs(np.log(spread / _USUAL_SPREAD)))


def likeliest(predict: Callable[[Floats], Floats], pixels: Floats) -> Preprocessing:
    """`predict` is the model with no preprocessing, and `pixels` are in 0..1."""
    fits = [_plausibility(predict(item.apply(pixels))) for item in RANGES]
    fits[0] += _HEAD_START
    return RANGES[int(np.argmax(fits))]
