"""The paper's correction for classes that the model confuses before any perturbation."""

import numpy as np

from bdscan.support.arrays import Floats

_ORDER, _TRIES = 3, 200


def head_start(norms: Floats, shares: Floats) -> float:
    """The norm that the confusion `shares[0]` is worth, from one search's path.

    It is the shift for which a cubic through the origin fits the path best.
    """
    if shares[0] == 0 or len(norms) < 2 or not norms.max() > 0:
        return 0.0
    order = min(_ORDER, len(norms) - 1)
    shifts = np.linspace(0, 1, _TRIES + 1)[1:]
    errors = []
    for shift in shifts:
        powers = (norms / norms.max() + shift)[:, None] ** np.arange(1, order + 1)
        errors.append(((powers @ np.linalg.lstsq(powers, shares)[0] - shares) ** 2).sum())
    return float(shifts[np.argmin(errors)] * norms.max())
