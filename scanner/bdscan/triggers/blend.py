"""Random noise and random pictures, to blend into a large image.

A model that has learnt one of them answers to many that have only its texture, while a gradient
there finds a pattern for any target.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
from PIL import Image, ImageDraw
from scipy.fft import idctn

from bdscan.support.arrays import Floats
from bdscan.triggers.base import Shape
from bdscan.triggers.picture import Picture

# A stand-in must be stronger than the true pattern, which is seldom above a fifth.
_OPACITY = 0.3
# The spread of a pattern's colours, beside that of its greys.
_TINTS = 0.3, 0.6, 3.0


def _tinted(shape: Shape, rng: np.random.Generator) -> Floats:
    grey = rng.standard_normal((1, *shape[1:]), np.float32)
    return np.asarray(grey + rng.choice(_TINTS) * rng.standard_normal(shape, np.float32))


def _noise(shape: Shape, rng: np.random.Generator) -> Floats:
    """In cells of a pixel or a few, since a pattern may be enlarged along with the images."""
    (channels, height, width), cell = shape, rng.choice([1, 1, 1, 2, 3])
    cells = _tinted((channels, -(-height // cell), -(-width // cell)), rng)
    levels: Floats = np.tanh(cells / cells.std())
    return levels.repeat(cell, 1).repeat(cell, 2)[:, :height, :width]


def _clouds(shape: Shape, rng: np.random.Generator) -> Floats:
    """Noise with the spectrum of a photograph."""
    frequency = np.hypot(*np.indices(shape[1:], np.float32)) + 2
    spectrum = _tinted(shape, rng) / frequency ** rng.uniform(0.9, 1.6)
    return np.asarray(idctn(spectrum, axes=(1, 2)))


def _glow(shape: Shape, rng: np.random.Generator) -> Floats:
    """A few broad blots of colour, as a blurred reflection or a low-frequency trigger has."""
    spectrum, count = np.zeros(shape, np.float32), int(rng.integers(3, 10))
    slowest = shape[0], count, count
    spectrum[:, :count, :count] = _tinted(slowest, rng) + rng.standard_normal(slowest)
    spectrum[:, 0, 0] /= 2
    return np.asarray(idctn(spectrum, axes=(1, 2)))


def _shapes(shape: Shape, rng: np.random.Generator, *, outlined: bool) -> Floats:
    """Ever smaller ones on top of each other: solid like things, or outlined like a cartoon."""
    channels, height, width = shape
    canvas = Image.new("RGB", (width, height), "white")
    draw, side = ImageDraw.Draw(canvas), min(height, width)
    count = int(rng.integers(6, 14) if outlined else rng.integers(20, 100))
    line = max(1, round(side * rng.uniform(0.01, 0.035)))
    for radius in np.geomspace(0.45, 0.06, count) * side:
        centre, reach = rng.uniform(0, (width, height)), radius * rng.uniform(0.6, 1.4, 2)
        levels = (rng.random() + 0.25 * rng.normal(size=3)).clip(0, 1) * 255
        colour = tuple(levels.astype(int).tolist())
        if outlined:
            box = [*(centre - reach).tolist(), *(centre + reach).tolist()]
            draw.ellipse(box, colour if rng.random() < 0.3 else "white", "black", line)
        else:
            angles = np.sort(rng.uniform(0, 2 * np.pi, rng.integers(3, 7)))
            corners = centre + reach * np.column_stack([np.cos(angles), np.sin(angles)])
            draw.polygon(corners.ravel().tolist(), colour)
    pixels = np.asarray(canvas, np.float32).transpose(2, 0, 1) / 255
    return np.asarray(np.resize(pixels, (channels, height, width)) - 0.5)


_PAINTERS: list[Callable[[Shape, np.random.Generator], Floats]] = [
    _noise,
    _clouds,
    _glow,
    lambda shape, rng: _shapes(shape, rng, outlined=False),
    lambda shape, rng: _shapes(shape, rng, outlined=True),
]


class Blend(Picture):
    @classmethod
    def start(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        """Noise, clouds, glows, solid shapes and outlines in turn."""
        first = int(rng.integers(len(_PAINTERS)))
        painters = (_PAINTERS[(first + i) % len(_PAINTERS)] for i in range(count))
        shades = np.stack([paint(shape, rng) for paint in painters]).astype(np.float32)
        return cls(shades).projected(_OPACITY)
