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


def ridge_inverse(x: Floats, penalty: float = 0.1) -> Floats:
    """`x.T @ ridge_inverse(x) @ y` is the ridge regression of `y` on the items `x`.

    The penalty is a share of an item's mean squared norm.
    """
    kernel = (x @ x.T).astype(float)
    ridge = penalty * kernel.diagonal().mean() + 1e-12
    return np.asarray(np.linalg.inv(kernel + ridge * np.eye(len(kernel))))


def ridge_head(x: Floats, inverse: Floats, values: Floats | Bools) -> Floats:
    """The weights that give `values` from the centred items `x`, whose `ridge_inverse` is known."""
    return np.asarray((inverse @ (values - values.mean())).astype(np.float32) @ x)
