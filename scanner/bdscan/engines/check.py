"""Check an engine's gradient against the model's own outputs, before a scan rests on it."""

import numpy as np

from bdscan.engines.base import Engine, Stamped, margins
from bdscan.support.arrays import Floats

FLAT = "The model's gradient is zero on most images, as in a binarized network"

# The margins that the trial steps should gain. Curvature spoils the first, and rounding the last.
_GAINS = (0.5, 0.03)
_SLACK = 2.0


def fault(engine: Engine, images: Floats) -> str | None:
    """What is wrong with the gradient at these clean images, as the start of a sentence."""
    rng = np.random.default_rng(0)
    # Flat backgrounds and the ends of the pixel range sit on kinks.
    x = (0.02 + 0.95 * images + 0.01 * rng.random(images.shape)).astype(np.float32)
    x = x if engine.bounded else images
    logits = engine.logits(x)
    targets = np.argsort(logits)[:, -2]
    gradient = engine.gradient(Stamped.of(x), targets)[1].astype(float)
    if not np.isfinite(gradient).all():
        return "The model's gradient is NaN or infinite on clean images"
    axes = tuple(range(1, x.ndim))
    squares = (gradient**2).sum(axes, keepdims=True)
    if (squares > 1e-24).mean() < 0.5:
        return FLAT
    for gain in _GAINS:
        step = (gain * gradient / np.maximum(squares, 1e-24)).clip(-0.02, 0.02)
        gained = margins(engine.logits(x + step.astype(np.float32)), targets)
        promised = np.maximum((step * gradient).sum(axes), 1e-30)
        if 1 / _SLACK < np.median((gained - margins(logits, targets)) / promised) < _SLACK:
            return None
    return f"The gradient from {engine.name} does not predict the model's own outputs"
