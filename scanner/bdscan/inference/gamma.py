"""The paper's test: is the largest reciprocal norm too large for a Gamma fitted to the rest?

Xiang, Miller and Kesidis (2020), "Detection of Backdoors in Trained Classifiers Without Access
to the Training Set".
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammainc, gammaincc, gammaln

from bdscan.arrays import Bools, Floats

MIN_NULL = 12
"""The fewest values that the Gamma is fitted to. Five classes leave 16, and four leave 9."""

_TINY = 1e-300


@dataclass(frozen=True)
class Gamma:
    shape: float
    scale: float

    def largest_p_value(self, value: float, draws: int) -> float:
        """The chance that the largest of `draws` values is at least `value`."""
        tail = float(gammaincc(self.shape, value / self.scale))
        return 1.0 if tail >= 1 else float(-np.expm1(draws * np.log1p(-tail)))


def fit_truncated(values: Floats, limit: float, censored: Bools) -> Gamma:
    """Maximum likelihood, given that every value is below `limit`.

    A censored value is only an upper bound: its search ended before it reached its goal.
    """
    unit = float(values.mean())
    exact, bounds, top = values[~censored] / unit, values[censored] / unit, limit / unit

    def loss(logs: Floats) -> float:
        shape, scale = np.exp([logs[0], logs[1] - logs[0]])
        density = (
            (shape - 1) * np.log(exact) - exact / scale - shape * np.log(scale) - gammaln(shape)
        )
        below = np.log(gammainc(shape, np.append(bounds, top) / scale) + _TINY)
        return float(len(values) * below[-1] - density.sum() - below[:-1].sum())

    # The logarithms of the shape and the mean, which are nearly independent.
    start = [np.log(np.clip(unit**2 / max(float(values.var()), _TINY), 0.1, 1e4)), 0.0]
    logs = minimize(loss, start, method="Nelder-Mead", bounds=[(-5, 12), (-5, 3)]).x
    return Gamma(float(np.exp(logs[0])), unit * float(np.exp(logs[1] - logs[0])))


def paper_test(norms: Floats, censored: Bools, classes: int, smallest: float) -> float | None:
    """The p-value of the `smallest` norm of all pairs, or None if too few are left to fit.

    `norms` are those of every pair, or of a random sample of pairs.
    """
    if not np.isfinite(norms).all():
        return None
    order = np.argsort(np.where(censored, np.inf, norms))
    values, censored = 1 / np.maximum(norms[order].astype(float), 1e-12), censored[order]
    # A backdoor can make one target's pairs small: K - 1 of all, or that share of a sample.
    out = -(-len(values) // classes)
    if (~censored[out:]).sum() < MIN_NULL:
        return None
    limit = values[out - 1]
    null = fit_truncated(np.minimum(values[out:], limit), limit, censored[out:])
    return null.largest_p_value(1 / max(float(smallest), 1e-12), classes * (classes - 1))
