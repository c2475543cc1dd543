"""A patch found from the model's scores alone, with no gradient.

Small windows of extreme colours are tried all over the image. The best then grows and changes a
few pixels at a time, as in the random search of Croce et al. (2022, Sparse-RS).
"""

import numpy as np
from scipy.ndimage import binary_dilation

from bdscan.engines.base import Engine, all_margins
from bdscan.search.samples import Goal, Samples, sample_batches
from bdscan.support.arrays import Floats, Ints
from bdscan.triggers.patch import Patch

# The search sees the image as this many cells a side, which on small images are its pixels.
_GRID = 32
_WINDOW, _STRIDE, _COLOURINGS = 4, 2, 4
_ROUNDS, _TRIES, _IMAGES = 24, 16, 6
_CLEAR = -1.0


class Sweep:
    """A canvas holds a colour for each painted cell, and `_CLEAR` in the others."""

    def __init__(self, engine: Engine, samples: Samples, rng: np.random.Generator) -> None:
        self._engine, self._samples, self._rng = engine, samples, rng
        channels, *sides = samples.shape
        self._shape = (channels, *(min(side, _GRID) for side in sides))
        self._rows, self._columns = (np.arange(side) * min(side, _GRID) // side for side in sides)

    def patches(self, canvases: Floats) -> Patch:
        full = canvases[:, :, self._rows][..., self._columns]
        return Patch((full[:, :1] != _CLEAR).astype(np.float32), full.clip(0, 1))

    def _margins(self, canvases: Floats, index: Ints) -> Floats:
        """[canvases, images, targets]."""
        x, parts = self._samples.fetch(index), []
        for part in self._samples.chunks(len(canvases), len(index)):
            found = self.patches(canvases[part])
            stamped = np.where(found.mask[:, None] > 0, found.pattern[:, None], x)
            parts.append(all_margins(self._engine.logits(stamped.reshape(-1, *x.shape[1:]))))
        return np.concatenate(parts).reshape(len(canvases), len(index), -1)

    def windows(self, index: Ints) -> tuple[Floats, Floats]:
        """Canvases with one window each, and the margins that they gain on the images `index`."""
        channels, height, width = self._shape
        corners = [
            (top, left)
            for top in range(0, max(1, height - _WINDOW + _STRIDE), _STRIDE)
            for left in range(0, max(1, width - _WINDOW + _STRIDE), _STRIDE)
        ]
        canvases = np.full((len(corners), _COLOURINGS, *self._shape), _CLEAR, np.float32)
        for at_corner, (top, left) in zip(canvases, corners, strict=True):
            window = at_corner[..., top : top + _WINDOW, left : left + _WINDOW]
            window[0], window[2] = 1, self._rng.integers(0, 2, (channels, *window.shape[2:]))
            window[1], window[3] = 1 - window[0], 1 - window[2]
        canvases = canvases.reshape(-1, *self._shape)
        return canvases, self._margins(canvases, index) - all_margins(self._samples.logits[index])

    def _changes(self, canvas: Floats) -> Floats:
        """Copies of the canvas, each with one cell painted, repainted or cleared."""
        painted = canvas[0] != _CLEAR
        near = binary_dilation(painted, np.ones((3, 3), bool), iterations=2)
        odds = (painted + 0.5 * near + 0.01).ravel()
        cells = self._rng.choice(odds.size, _TRIES, replace=False, p=odds / odds.sum())
        copies = np.repeat(canvas.reshape(1, len(canvas), -1), _TRIES, 0)
        for copy, cell in zip(copies, cells, strict=True):
            colour = self._rng.integers(0, 2, len(canvas))
            copy[:, cell] = 1 - colour if (colour == copy[:, cell]).all() else colour
        return copies.reshape(_TRIES, *canvas.shape)

    def _trimmed(self, canvas: Floats, index: Ints, target: int, cells: int) -> Floats:
        """Without the painted cells that matter least."""
        rows, columns = np.nonzero(canvas[0] != _CLEAR)
        if len(rows) <= cells:
            return canvas
        copies = np.repeat(canvas[None], len(rows), 0)
        copies[np.arange(len(rows)), :, rows, columns] = _CLEAR
        spare = np.argsort(self._margins(copies, index)[..., target].mean(1))[cells:]
        canvas = canvas.copy()
        canvas[:, rows[spare], columns[spare]] = _CLEAR
        return canvas

    def climb(self, canvas: Floats, goal: Goal, area: float) -> Floats:
        """Improve a canvas until it covers a share `area` of the image."""
        cells = max(4, round(area * canvas[0].size))
        for round_ in range(1, _ROUNDS + 1):
            [index] = sample_batches(self._samples.search, [goal], _IMAGES, self._rng)
            tries = np.concatenate([canvas[None], self._changes(canvas)])
            reached = self._margins(tries, index)[..., goal.target].mean(1)
            for better in tries[reached > reached[0]]:
                canvas = np.where(better != tries[0], better, canvas)
            if round_ % 3 == 0:
                canvas = self._trimmed(canvas, index, goal.target, cells)
        return canvas
