"""A slight, smooth displacement of the pixels, as in WaNet (Nguyen and Tran, 2021)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy.ndimage import zoom

from bdscan.support.arrays import Floats
from bdscan.triggers.base import Shape, Trigger

_GRID = 6
# The side at which a flow's size is measured, and how much its picture exaggerates it.
_MEASURED_AT, _SHOWN = 24, 0.04


@cache
def _spline(knots: int, side: int) -> Floats:
    """[side, knots]: enlarges by cubic splines."""
    columns = [zoom(knot, side / knots, order=3, mode="nearest") for knot in np.eye(knots)]
    return np.stack(columns, 1).astype(np.float32)


@dataclass(frozen=True)
class Warp(Trigger):
    """Its size is the mean shift along an axis, in pixels."""

    flow: Floats
    """[warps, 2, grid, grid]: the shift down and to the right."""

    kind = "warp"
    strongest = 2.5
    divisible = False

    @classmethod
    def start(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        """At zero the bilinear sample has a kink, so they start anywhere else."""
        return cls(rng.uniform(-0.5, 0.5, (count, 2, _GRID, _GRID)).astype(np.float32))

    def _dense(self, height: int, width: int) -> Floats:
        knots = self.flow.shape[-1]
        return np.asarray(_spline(knots, height) @ self.flow @ _spline(knots, width).T)

    def _cells(self, x: Floats) -> Iterator[tuple[Floats, ...]]:
        """For each warp: how far down and right each sample is in its cell, and the corners."""
        height, width = x.shape[-2:]
        last = np.array([height - 1, width - 1], np.float32)[:, None, None]
        places = (self._dense(height, width) + np.indices((height, width), np.float32)).clip(
            0, last
        )
        corners = np.minimum(np.floor(places), np.maximum(last - 1, 0))
        for images, within, (row, column) in zip(x, places - corners, corners, strict=True):
            flat, first = images.reshape(*images.shape[:2], -1), (row * width + column).astype(int)
            steps = (0, 1, width, width + 1)
            yield *within, *(flat.take(first + step, 2, mode="clip") for step in steps)

    def stamp(self, x: Floats) -> Floats:
        warped = []
        for down, right, a, b, c, d in self._cells(x):
            top = a + right * (b - a)
            warped.append(top + down * (c + right * (d - c) - top))
        return np.stack(warped)

    def gradient(self, x: Floats, by_image: Floats) -> Self:
        dense = []
        for g, (down, right, *corners) in zip(by_image, self._cells(x), strict=True):
            a, b, c, d = (np.einsum("nchw,nchw->hw", g, corner) for corner in corners)
            twist = d - c - b + a
            dense.append([c - a + right * twist, b - a + down * twist])
        rows, columns = (_spline(self.flow.shape[-1], side) for side in x.shape[-2:])
        return type(self)(rows.T @ np.array(dense) @ columns)

    def size(self) -> Floats:
        return np.asarray(np.abs(self._dense(_MEASURED_AT, _MEASURED_AT)).mean((1, 2, 3)))

    def varied(self, shape: Shape, rng: np.random.Generator) -> Self:
        noise = self.start(len(self), shape, rng).projected(self.size() * rng.uniform())
        flow = (self.flow + noise.flow) * rng.uniform(0.5, self.strongest)
        return type(self)(flow.astype(np.float32))

    def picture(self, shape: Shape) -> Floats:
        """A chessboard, warped far more than the images are."""
        side = 192
        board = (np.indices((side, side)) // (side // 12)).sum(0) % 2 * np.float32(0.6) + 0.2
        shown = self[:1].projected(_SHOWN * side / 2)
        return np.asarray(shown.apply(board[None, None].astype(np.float32))[0])

    def describe(self) -> str:
        return f"a smooth warp that moves pixels by {self.size()[0]:.2g} of a pixel on average"
