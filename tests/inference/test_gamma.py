import numpy as np
import pytest
from scipy import stats

from bdscan.inference.confusion import head_start
from bdscan.inference.gamma import Fitted, fit_null, fit_truncated


def p_value(norms, classes, censored=None, **options):
    censored = np.zeros(len(norms), bool) if censored is None else censored
    null = fit_null(norms, censored, classes, **options)
    return null and null.largest_p_value(1 / norms.min(), len(norms))


def null_p_values(classes, shape, models):
    rng = np.random.default_rng(0)
    draws = rng.gamma(shape, 2.0, (models, classes * (classes - 1)))
    return np.array([p_value(1 / reciprocals, classes) for reciprocals in draws])


def test_the_largest_of_many_has_a_uniform_p_value_under_a_known_gamma():
    largest = np.random.default_rng(0).gamma(4.0, 0.5, (2000, 90)).max(1)
    p = [Fitted(4.0, 2.0).largest_p_value(value, 90) for value in largest]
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
    assert (fit.shape, fit.mean) == pytest.approx((5.0, 1.5), rel=0.08)


def test_a_whole_target_of_outliers_does_not_hide_itself():
    norms = 1 / np.random.default_rng(0).gamma(10.0, 1.0, 90)
    norms[:9] /= 8
    assert 0 < p_value(norms, 10) < 1e-20
    assert p_value(norms, 10, naive=True) > 1e-3


@pytest.mark.parametrize(
    ("null", "oracle"),
    [
        (Fitted(3.0, 2.0), stats.gamma(3, scale=2 / 3)),
        (Fitted(3.0, 2.0, "inverse-gaussian"), stats.invgauss(1 / 3, scale=6)),
        (Fitted(1.0, 2.0, "exponential"), stats.expon(scale=2)),
    ],
)
def test_each_family_is_scipy_s_and_is_recovered(null, oracle):
    x = np.linspace(0.2, 9, 12)
    np.testing.assert_allclose(null.log_density(x), oracle.logpdf(x))
    np.testing.assert_allclose(null.tails(x), [oracle.cdf(x), oracle.sf(x)])
    values = (values := oracle.rvs(20_000, random_state=0))[values < 4]
    fit = fit_truncated(values, 4, values < 0, null.family)
    assert (fit.shape, fit.mean) == pytest.approx((null.shape, null.mean), rel=0.08)


def test_the_confusion_correction_recovers_a_head_start():
    norms = np.linspace(0, 2, 15)
    shares = 0.1 * (norms + 0.5) + 0.05 * (norms + 0.5) ** 3
    assert head_start(norms, shares) == pytest.approx(0.5, abs=0.02)
    assert head_start(norms, shares - shares[0]) == 0


def test_too_few_pairs_give_no_p_value():
    norms = np.linspace(1, 2, 90)
    assert p_value(norms[:12], 4) is None
    assert p_value(norms, 10, censored=np.arange(90) > 15) is None
