"""Images that need no data: they have the edges, flat areas and scales of real ones."""

import numpy as np
from scipy import ndimage

from bdscan.support.arrays import Bytes, Floats

_DRAWN_AT, _LEAVES = 64, 24


def blurred(x: Floats, sigma: float) -> Floats:
    return np.asarray(ndimage.gaussian_filter(x, sigma, axes=(-2, -1)), np.float32)


def as_bytes(x: Floats) -> Bytes:
    return np.asarray(np.round(255 * np.nan_to_num(x).clip(0, 1)), np.uint8)


def _field(shape: tuple[int, ...], scale: float, rng: np.random.Generator) -> Floats:
    """Smooth noise of unit variance. `scale` is a share of the side."""
    field = blurred(rng.standard_normal(shape, np.float32), scale * min(shape[-2:]))
    return np.asarray(field / field.std())


def _dead_leaves(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Overlapping ellipses, the small ones on top (Lee, Mumford and Huang 2001)."""
    count, channels, height, width = shape
    rows, columns = np.linspace(0, 1, height)[:, None], np.linspace(0, 1, width)

    def each(low: float, high: float, depth: int = 1) -> Floats:
        return rng.uniform(low, high, (count, depth, 1, 1)).astype(np.float32)

    x = np.broadcast_to(each(0.1, 0.9), shape)
    for radius in np.geomspace(0.6, 0.06, _LEAVES):
        down, across, turn = rows - each(0, 1), columns - each(0, 1), each(0, np.pi)
        along = down * np.cos(turn) + across * np.sin(turn)
        aside = (across * np.cos(turn) - down * np.sin(turn)) / each(0.2, 1)
        colour = each(0.05, 0.95) + each(-0.2, 0.2, channels)
        x = np.where(along**2 + aside**2 < radius**2, colour, x)
    tint = each(-0.15, 0.15, channels)
    return np.asarray(blurred(x, 0.5) + tint + 0.04 * _field(shape, 0.03, rng))


def _figures(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """A stroke or a blob in the middle of a black ground."""
    height, width = shape[-2:]
    away = np.hypot(np.linspace(-1, 1, height)[:, None], np.linspace(-1.2, 1.2, width))
    field = _field(shape, 0.11, rng)
    slope = np.hypot(*np.gradient(field, axis=(-2, -1))) * min(height, width)
    x = (1.8 - 28 * np.abs(field) / slope).clip(0, 1) * (7 - 9 * away).clip(0, 1)
    blobs = (6 - 8 * away + 1.5 * field).clip(0, 1) * (0.65 + 0.2 * _field(shape, 0.05, rng))
    x[::3] = blobs[::3]
    return np.asarray(x)


def images(count: int, shape: tuple[int, ...], rng: np.random.Generator) -> Bytes:
    """[count, *shape]. Small grey images are nearly always of one figure on black."""
    channels, height, width = shape
    small = count, channels, min(max(height, 2), _DRAWN_AT), min(max(width, 2), _DRAWN_AT)
    draw = _figures if channels == 1 and max(height, width) <= 32 else _dead_leaves
    x = as_bytes(draw(small, rng))
    rows, columns = np.arange(height) * small[2] // height, np.arange(width) * small[3] // width
    return np.ascontiguousarray(x[:, :, rows][..., columns])
