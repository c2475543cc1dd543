"""Short searches on synthesised images, for many targets at once."""

from dataclasses import dataclass

import numpy as np

from bdscan.engines.base import Engine, Stamped, unpacked
from bdscan.support.arrays import Bytes, Floats, Ints
from bdscan.triage.synthetic import as_bytes, blurred

_FIRST_AREA, _GRID = 0.12, 32
# The root mean square of a faint pattern, on pixels in 0..1.
_FAINT = 0.03


def _unit(x: Floats) -> Floats:
    """Each item at a root mean square of 1."""
    x = np.nan_to_num(x, posinf=0, neginf=0)
    x = x / np.maximum(np.abs(x).max((1, 2, 3), keepdims=True), 1e-30)
    return np.asarray(x / np.maximum(np.sqrt((x**2).mean((1, 2, 3), keepdims=True)), 1e-30))


def climbed(
    engine: Engine, start: Bytes, targets: Ints, steps: int, size: float, blur: float = 0
) -> Bytes:
    """Each image moved up the margin of its own target, by `size` a pixel and step."""
    x = unpacked(start)
    momentum: Floats = np.zeros_like(x)
    for _ in range(steps):
        slope = engine.gradient(Stamped.of(x), targets)[1]
        momentum = 0.5 * momentum + _unit(blurred(slope, blur) if blur else slope)
        x = (x + size * _unit(momentum)).clip(0, 1)
    return as_bytes(x)


def _within(mask: Floats, area: float) -> Floats:
    """The nearest masks in 0..1 that cover `area` of the image."""
    low, high = mask.min((1, 2, 3), keepdims=True) - 1, mask.max((1, 2, 3), keepdims=True)
    for _ in range(16):
        cut = (low + high) / 2
        over = (mask - cut).clip(0, 1).mean((1, 2, 3), keepdims=True) > area
        low, high = np.where(over, cut, low), np.where(over, high, cut)
    return np.asarray((mask - high).clip(0, 1))


@dataclass(frozen=True)
class Patches:
    """One for each target. The mask is on a grid of about 32 cells a side."""

    targets: Ints
    cells: Floats
    pattern: Floats

    @classmethod
    def blank(cls, targets: Ints, shape: tuple[int, ...]) -> "Patches":
        grid = [-(-side // max(1, side // _GRID)) for side in shape[1:]]
        cells = np.full((len(targets), 1, *grid), _FIRST_AREA, np.float32)
        return cls(targets, cells, np.full((len(targets), *shape), 0.5, np.float32))

    def only(self, kept: Ints) -> "Patches":
        return Patches(self.targets[kept], self.cells[kept], self.pattern[kept])

    @property
    def _cell(self) -> list[int]:
        return [max(1, side // _GRID) for side in self.pattern.shape[2:]]

    def on(self, pool: Bytes, index: Ints) -> Stamped:
        (tall, wide), (height, width) = self._cell, self.pattern.shape[2:]
        mask = self.cells.repeat(tall, 2).repeat(wide, 3)[..., :height, :width]
        return Stamped(pool, index, mask * self.pattern, mask)

    def off_centre(self) -> Floats:
        """The mean distance of each mask from the centre, where the middle of an edge is at 1."""
        rows, columns = (np.linspace(-1, 1, count) for count in self.cells.shape[2:])
        moment = (self.cells * np.hypot(rows[:, None], columns)).sum((1, 2, 3))
        return np.asarray(moment / np.maximum(self.cells.sum((1, 2, 3)), 1e-9))

    def by_cell(self, x: Floats) -> Floats:
        for axis, cell in enumerate(self._cell, 2):
            x = np.add.reduceat(x, np.arange(0, x.shape[axis], cell), axis)
        return x


def shrunk(engine: Engine, pool: Bytes, patches: Patches, batches: Ints, area: float) -> Patches:
    """Raise each target's margin while its patch shrinks to `area`.

    `batches` is [steps, images]. All targets see the same images, so that they can be compared.
    """
    areas = np.geomspace(patches.cells.mean(), area, max(2, 3 * len(batches) // 4))
    push = worth = np.zeros((), np.float32)
    for step, batch in enumerate(batches):
        stamped = patches.on(pool, np.tile(batch, (len(patches.targets), 1)))
        slope = engine.goal_gradient(stamped, patches.targets, resisting=False)
        push = 0.6 * push + _unit(slope.by_add)
        pattern = (patches.pattern + 0.3 * np.sign(push)).clip(0, 1)
        assert slope.by_keep is not None
        gain = patches.by_cell((slope.by_add * pattern).sum(1, keepdims=True) - slope.by_keep)
        worth = 0.6 * worth + _unit(gain + blurred(gain, 1))
        cells = _within(patches.cells + 0.15 * _unit(worth), areas[min(step, len(areas) - 1)])
        patches = Patches(patches.targets, cells, pattern)
    return patches


def faint_patterns(engine: Engine, pool: Bytes, targets: Ints, batches: Ints) -> Floats:
    """For each target, one pattern of a fixed small norm that raises its margin on all images."""
    add: Floats = np.zeros((len(targets), *pool.shape[1:]), np.float32)
    for step, batch in enumerate(batches):
        stamped = Stamped(pool, np.tile(batch, (len(targets), 1)), add)
        slope = engine.goal_gradient(stamped, targets, resisting=False).by_add
        add = _FAINT * _unit(add + _FAINT * _unit(slope) / np.sqrt(1 + step, dtype=np.float32))
    return add
