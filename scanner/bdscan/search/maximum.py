"""The largest margin that any image reaches for a class (MM-BD, Wang et al. 2024)."""

import numpy as np

from bdscan.engines.base import Engine, Stamped, margins
from bdscan.support.arrays import Floats, Ints


def climb(engine: Engine, start: Floats, targets: Ints, steps: int) -> tuple[Floats, Floats]:
    """Adam from the images `start`. Returns the last images and the best margin of each."""
    x, zero = start, np.zeros_like(start)
    best = np.full(len(x), -np.inf)
    mean, power = zero, zero
    for step, rate in enumerate(np.geomspace(0.2, 0.04, steps, dtype=np.float32), 1):
        logits, gradient = engine.gradient(Stamped.of(x), targets)
        best = np.fmax(best, margins(logits, targets))
        mean = 0.8 * mean + 0.2 * gradient
        power = 0.95 * power + 0.05 * gradient**2
        direction = mean / (1 - 0.8**step) / (np.sqrt(power / (1 - 0.95**step)) + 1e-20)
        x = (x + rate * direction).clip(0, 1)
    return x, best
