"""The paper's test: is the largest reciprocal norm too large for a null fitted to the rest?

Xiang, Miller and Kesidis (2020), "Detection of Backdoors in Trained Classifiers Without Access
to the Training Set". They use a Gamma, and name the inverse Gaussian and the exponential.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, log_ndtr, ndtr

from bdscan.support.arrays import Bools, Floats

Family = Literal["gamma", "inverse-gaussian", "exponential"]

MIN_NULL = 12
"""The fewest values that a null is fitted to. Five classes leave 16, and four leave 9."""

_TINY = 1e-300


@dataclass(frozen=True)
class Fitted:
    """`shape` is the squared mean over the variance. These are spelt out: scipy.stats is slow."""

    shape: float
    mean: float
    family: Family = "gamma"

    def log_density(self, values: Floats) -> Floats:
        k, x = self.shape, values / self.mean
        if self.family == "inverse-gaussian":
            logs = np.log(k / (2 * np.pi * x**3)) / 2 - k * (x - 1) ** 2 / (2 * x)
        else:
            logs = k * np.log(k) + (k - 1) * np.log(x) - k * x - gammaln(k)
        return np.asarray(logs - np.log(self.mean))

    def tails(self, values: Floats) -> tuple[Floats, Floats]:
        """The chances of less, and of more."""
        k, x = self.shape, values / self.mean
        if self.family != "inverse-gaussian":
            return gammainc(k, k * x), gammaincc(k, k * x)
        root = np.sqrt(k / x)
        mirrored = np.exp(2 * k + log_ndtr(-root * (x + 1)))
        return ndtr(root * (x - 1)) + mirrored, np.maximum(ndtr(root * (1 - x)) - mirrored, 0)

    def largest_p_value(self, value: float, draws: int) -> float:
        """The chance that the largest of `draws` values is at least `value`."""
        tail = float(self.tails(np.array(value))[1])
        return 1.0 if tail >= 1 else float(-np.expm1(draws * np.log1p(-tail)))


def fit_truncated(
    values: Floats, limit: float | None, censored: Bools, family: Family = "gamma"
) -> Fitted:
    """Maximum likelihood, given that every value is below `limit`.

    A censored value is only an upper bound: its search ended before it reached its goal.
    """
    unit = float(values.mean())

    def null(logs: Floats) -> Fitted:
        shape = 1.0 if family == "exponential" else float(np.exp(logs[0]))
        return Fitted(shape, unit * float(np.exp(logs[1])), family)

    def loss(logs: Floats) -> float:
        tried = null(logs)
        below = np.log(tried.tails(np.append(values[censored], limit or unit))[0] + _TINY)
        cut = len(values) * below[-1] if limit else 0
        return float(cut - tried.log_density(values[~censored]).sum() - below[:-1].sum())

    from scipy.optimize import minimize  # slow to import, and only the paper's test needs it

    # The logarithms of the shape and the mean, which are nearly independent.
    start = [np.log(np.clip(unit**2 / max(float(values.var()), _TINY), 0.1, 1e4)), 0.0]
    return null(minimize(loss, start, method="Nelder-Mead", bounds=[(-5, 12), (-5, 3)]).x)


def fit_null(
    norms: Floats, censored: Bools, classes: int, family: Family = "gamma", *, naive: bool = False
) -> Fitted | None:
    """The null of 1 / norm, from every pair or a random sample. None if too few are left to fit.

    The naive one is fitted to all pairs, a backdoor's included.
    """
    if not np.isfinite(norms).all():
        return None
    order = np.argsort(np.where(censored, np.inf, norms))
    values, censored = 1 / np.maximum(norms[order].astype(float), 1e-12), censored[order]
    # A backdoor can make one target's pairs small: K - 1 of all, or that share of a sample.
    out = -(-len(values) // classes)
    if (~censored[out:]).sum() < MIN_NULL:
        return None
    if naive:
        return fit_truncated(values, None, censored, family)
    limit = values[out - 1]
    return fit_truncated(np.minimum(values[out:], limit), limit, censored[out:], family)
