import numpy as np
import pytest

from bdscan.support.vectors import median, ridge_duals


@pytest.mark.parametrize("count", [1, 2, 7, 24])
def test_the_median_is_numpy_s(count):
    vectors = np.random.default_rng(0).normal(size=(count, 50)).astype(np.float32)
    np.testing.assert_allclose(median(vectors), np.median(vectors, 0), rtol=1e-6)


def test_ridge_duals_give_the_regression_of_each_column():
    rng = np.random.default_rng(0)
    x, values = rng.normal(size=(20, 30)), rng.normal(3, 1, (20, 4))
    x -= x.mean(0)
    penalty = 0.1 * (x**2).sum(1).mean()
    primal = np.linalg.solve(x.T @ x + penalty * np.eye(30), x.T @ (values - values.mean(0)))
    np.testing.assert_allclose(ridge_duals(x, values) @ x, primal.T, atol=1e-6)
