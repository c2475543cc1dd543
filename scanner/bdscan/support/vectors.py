"""Arrays whose first axis counts items."""

import numpy as np

from bdscan.support.arrays import Floats


def per_item(numbers: Floats | float, like: Floats) -> Floats:
    """One number an item, shaped to broadcast against `like`."""
    return np.asarray(numbers, np.float32).reshape(-1, *[1] * (like.ndim - 1))


def norms(vectors: Floats) -> Floats:
    """The L2 norm of each item."""
    flat = vectors.reshape(len(vectors), -1)
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", flat, flat)))


def unit(vectors: Floats) -> Floats:
    return vectors / per_item(np.maximum(norms(vectors), 1e-30), vectors)
