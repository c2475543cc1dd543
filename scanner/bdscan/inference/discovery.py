"""The false discovery rate over many models (Benjamini and Hochberg 1995)."""

from collections.abc import Sequence

import numpy as np


def q_values(p_values: Sequence[float | None]) -> list[float | None]:
    """A model with no p-value was not tested, and does not count."""
    tested = sorted((p, i) for i, p in enumerate(p_values) if p is not None)
    scaled = [p * len(tested) / rank for rank, (p, _) in enumerate(tested, 1)]
    smallest_later = np.minimum.accumulate(scaled[::-1])[::-1]
    found = {i: float(q) for (_, i), q in zip(tested, smallest_later, strict=True)}
    return [found.get(i) for i in range(len(p_values))]
