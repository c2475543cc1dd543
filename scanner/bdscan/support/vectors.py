"""Arrays whose first axis counts items."""

import numpy as np

from bdscan.support.arrays import Bools, Floats


def per_item(numbers: Floats | float, like: Floats) -> Floats:
    """One number an item, shaped to broadcast against `like`."""
    return np.asarray(numbers, np.float32).reshape(-1, *[1] * (like.ndim - 1))


def norms(vectors: Floats) -> Floats:
    """The L2 norm of each item."""
    flat = vectors.reshape(len(vectors), -1)
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", flat, flat)))


def unit(vectors: Floats) -> Floats:
    return vectors / per_item(np.maximum(norms(vectors), 1e-30), vectors)


def ridge_duals(x: Floats, values: Floats | Bools, penalty: float = 0.1) -> Floats:
    """[columns, items]. A row's product with the centred items `x` is the ridge regression of
    that column of `values` on them.

    The penalty is a share of an item's mean squared norm.
    """
    kernel = (x @ x.T).astype(float)
    ridge = penalty * kernel.diagonal().mean() + 1e-12
    duals = np.linalg.solve(kernel + ridge * np.eye(len(kernel)), values - values.mean(0))
    return np.ascontiguousarray(duals.T, np.float32)


def median(vectors: Floats) -> Floats:
    """Of the items. For a few long ones, sorting is several times as fast as `np.median`."""
    ordered, count = np.sort(np.ascontiguousarray(vectors.T)), len(vectors)
    return np.asarray((ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2)
