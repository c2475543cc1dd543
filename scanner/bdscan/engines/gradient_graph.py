"""Feed the gradient graph: the images go to the device once, and a step sends only the stamps."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bdscan.engines.base import Stamped
from bdscan.engines.calls import LARGEST_MARGIN, GradientCall
from bdscan.engines.runner import Runner
from bdscan.gradient.objective import margin_gradient
from bdscan.graph.network import Network
from bdscan.support import runtime
from bdscan.support.arrays import Floats

# A cap on the margin at which every image has the weight 1.
_EVEN = -50.0
_POOLS_HELD = 3


def _is_blank(pool: NDArray[Any]) -> bool:
    return len(pool) == 1 and not pool.any()


def _joined(arrays: Sequence[NDArray[Any]], dtype: type) -> NDArray[Any]:
    return (arrays[0] if len(arrays) == 1 else np.concatenate(arrays)).astype(dtype, copy=False)


def _keeps(stamps: Sequence[Stamped]) -> Floats:
    """What each goal keeps of its image. A blank pool is any pool of which nothing is kept."""
    keeps = [
        np.full([1] * s.add.ndim, not _is_blank(s.pool)) if s.mask is None else 1 - s.mask
        for s in stamps
    ]
    shape = np.broadcast_shapes(*(keep.shape[1:] for keep in keeps))
    pairs = zip(keeps, stamps, strict=True)
    return _joined([np.broadcast_to(keep, (len(s.add), *shape)) for keep, s in pairs], np.float32)


class _Table:
    """Calls on one pool as one table, with a row for each image."""

    def __init__(self, calls: Sequence[GradientCall]) -> None:
        stamps = [call.stamped for call in calls]
        self.goals, self.rows = [len(s.index) for s in stamps], [s.index.size for s in stamps]
        self.add, self.keep = _joined([s.add for s in stamps], np.float32), _keeps(stamps)
        self.summed = np.repeat([call.summed for call in calls], self.goals)
        self.masked = self.summed & np.repeat([s.mask is not None for s in stamps], self.goals)
        images = np.repeat([s.index.shape[1] for s in stamps], self.goals)
        self.image = _joined([s.index.ravel() for s in stamps], np.int64)
        self.stamp = np.arange(len(images), dtype=np.int64).repeat(images)
        self.target = _joined([call.targets for call in calls], np.int64).repeat(images)
        caps = [LARGEST_MARGIN if call.resisting else _EVEN for call in calls]
        self.cap = np.array(caps, np.float32).repeat(self.rows)


class GradientGraph:
    def __init__(self, network: Network, device: str, threads: int, *, pixels: bool) -> None:
        self._runner = Runner(margin_gradient(network, pixels=pixels), network, device, threads)
        self._device, self._pixels = device, pixels
        self._held: list[tuple[NDArray[Any], Any]] = []

    def __call__(self, calls: Sequence[GradientCall]) -> list[list[Floats]]:
        answers: dict[int, list[Floats]] = {}
        by_pool: dict[int, list[int]] = defaultdict(list)
        blank = []
        for i, call in enumerate(calls):
            pool = call.stamped.pool
            if _is_blank(pool) and call.stamped.mask is None:
                blank.append(i)
            elif self._pixels and pool.dtype != np.uint8:
                answers[i] = self._through_the_host(call)
            else:
                by_pool[id(pool)].append(i)
        first, *others = [*by_pool.values()] or [[]]
        for group in filter(None, [first + blank, *others]):
            answers.update(zip(group, self._together([calls[i] for i in group]), strict=True))
        return [answers[i] for i in range(len(calls))]

    def _through_the_host(self, call: GradientCall) -> list[Floats]:
        targets = call.targets.repeat(call.stamped.index.shape[1])
        plain = GradientCall(Stamped.of(call.stamped.values()), targets)
        return call.answer(*self._together([plain])[0])

    def _resident(self, pool: NDArray[Any]) -> Any:
        for held, value in self._held:
            if held is pool:
                return value
        stored = pool.astype(np.uint8 if self._pixels else np.float32, copy=False)
        value = runtime.place(stored, self._device)
        if not _is_blank(pool):
            self._held = [(pool, value), *self._held][:_POOLS_HELD]
        return value

    def _batch(self, table: _Table, pool: Any, rows: slice) -> tuple[slice, list[Floats]]:
        """The goals that these rows belong to, and the graph's outputs."""
        stamp, filled = table.stamp[rows], self._runner.filled
        goals = slice(stamp[0], stamp[-1] + 1)
        stamp, summed = stamp - stamp[0], table.summed[goals]
        image, target, cap = (filled(c[rows]) for c in (table.image, table.target, table.cap))
        wanted = [np.flatnonzero(flags) for flags in (~summed[stamp], summed, table.masked[goals])]
        if spare := len(image) - len(stamp):
            stamp = np.append(stamp, [-1] * spare)  # takes the last stamp, and is in no sum
        inputs = image, stamp, target, cap, pool, table.add[goals], table.keep[goals], *wanted
        logits, *gradients = self._runner.run(inputs)
        return goals, [logits[: rows.stop - rows.start], *gradients]

    def _together(self, calls: Sequence[GradientCall]) -> list[list[Floats]]:
        table, pool = _Table(calls), self._resident(calls[0].stamped.pool)
        parts = self._runner.in_batches(len(table.image), lambda r: self._batch(table, pool, r))
        logits, apart = (_joined([part[i] for _, part in parts], np.float32) for i in (0, 1))
        shape = table.add.shape
        by_add, by_keep = np.zeros(shape, np.float32), np.zeros((shape[0], 1, *shape[2:]), "f")
        for goals, (*_, add, keep) in parts:
            for total, new, wanted in ((by_add, add, table.summed), (by_keep, keep, table.masked)):
                if len(new):
                    total[goals][wanted[goals]] += new.reshape(-1, *total.shape[1:])

        answers = []
        for call, rows, count in zip(calls, table.rows, table.goals, strict=True):
            own, logits = logits[:rows], logits[rows:]
            sums = [by_add[:count]] + ([] if call.stamped.mask is None else [by_keep[:count]])
            by_add, by_keep = by_add[count:], by_keep[count:]
            if not call.summed:
                answers.append([own, apart[:rows]])
                apart = apart[rows:]
            elif all(np.isfinite(total).all() for total in sums):
                answers.append([own.reshape(*call.stamped.index.shape, -1), *sums])
            else:  # in the graph's product, one image's NaN reaches every goal of its batch
                answers.append(call.answer(*self._together([replace(call, summed=False)])[0]))
        return answers
