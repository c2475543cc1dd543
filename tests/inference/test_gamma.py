import numpy as np
import pytest
from scipy import stats

from bdscan.inference.gamma import Gamma, fit_truncated, paper_test


def p_value(norms, classes, censored=None):
    censored = np.zeros(len(norms), bool) if censored is None else censored
    return paper_test(norms, censored, classes, norms.min())


def null_p_values(classes, shape, models):
    rng = np.random.default_rng(0)
    draws = rng.gamma(shape, 2.0, (models, classes * (classes - 1)))
    return np.array([p_value(1 / reciprocals, classes) for reciprocals in draws])


def test_the_largest_of_many_has_a_uniform_p_value_under_a_known_gamma():
    largest = np.random.default_rng(0).gamma(4.0, 0.5, (2000, 90)).max(1)
    p = [Gamma(4.0, 0.5).largest_p_value(value, 90) for value in largest]
    assert stats.kstest(p, "uniform").pvalue > 0.05


@pytest.mark.parametrize("shape", [3, 15])
def test_p_values_are_uniform_under_a_fitted_gamma(shape):
    p = null_p_values(43, shape, 300)
    assert stats.kstest(p, "uniform").pvalue > 0.01
    assert 0.02 < (p < 0.05).mean() < 0.09


def test_with_ten_classes_the_fit_s_own_error_doubles_the_false_alarms():
    """A property of the test as printed, which docs/methods.md reports."""
    assert 0.08 < (null_p_values(10, 5, 500) < 0.05).mean() < 0.15


def test_the_fit_sees_through_truncation_and_censoring():
    values = np.random.default_rng(0).gamma(5.0, 0.3, 20_000)
    values = values[values < 1.8]
    fit = fit_truncated(np.maximum(values, 0.8), 1.8, values < 0.8)
    assert (fit.shape, fit.scale) == pytest.approx((5.0, 0.3), rel=0.08)


def test_a_whole_target_of_outliers_does_not_hide_itself():
    norms = 1 / np.random.default_rng(0).gamma(10.0, 1.0, 90)
    norms[:9] /= 8
    assert 0 < p_value(norms, 10) < 1e-20


def test_too_few_pairs_give_no_p_value():
    norms = np.linspace(1, 2, 90)
    assert p_value(norms[:12], 4) is None
    assert p_value(norms, 10, censored=np.arange(90) > 15) is None
