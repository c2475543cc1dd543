"""One rule an operator, grouped by kind."""

from bdscan.gradient.rules import (
    activations,
    arithmetic,
    convolution,
    indexing,
    linear,
    normalisation,
    pooling,
    reductions,
    shapes,
)

__all__ = [
    "activations",
    "arithmetic",
    "convolution",
    "indexing",
    "linear",
    "normalisation",
    "pooling",
    "reductions",
    "shapes",
]
