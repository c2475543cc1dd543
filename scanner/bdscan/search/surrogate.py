"""A weak classifier that is fitted to the clean images alone, and never asks the model.

Whatever the model was taught, the surrogate has no backdoor. A trigger that moves it towards the
target shows something that real images of the target show.
"""

from collections.abc import Callable, Iterator
from functools import cache, cached_property, reduce
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bdscan.search.samples import Goal, Samples, sample_batches
from bdscan.support.arrays import Floats, Ints
from bdscan.support.vectors import ridge_duals, unit
from bdscan.triggers.base import Trigger

# Chosen on the small tuning models.
_FITTED_ON, _FILTERS_FROM, _MEASURED_ON = 800, 200, 12
_FILTERS, _SPAN, _WHITENING, _SILENT_BELOW = 32, 5, 0.1, 0.3
_SIDE, _CELLS_OF_MEANS, _CELLS_OF_PEAKS = 32, 6, 4


def _shrunk(x: Floats) -> Floats:
    """NHWC, and by a whole factor to less than twice `_SIDE`."""
    factor = max(1, min(x.shape[2:]) // _SIDE)
    height, width = (side // factor * factor for side in x.shape[2:])
    parts = (x[..., i:height:factor, j:width:factor] for i, j in np.ndindex(factor, factor))
    return np.ascontiguousarray(np.moveaxis(reduce(np.add, parts) / factor**2, 1, -1))


def _squares(x: Floats, stride: int) -> Floats:
    """[images, rows, columns, values]."""
    span = np.minimum(_SPAN, x.shape[1:3])
    views = sliding_window_view(x, tuple(span), axis=(1, 2))[:, ::stride, ::stride]
    return np.asarray(views.transpose(0, 1, 2, 4, 5, 3).reshape(*views.shape[:3], -1))


def _pooled(maps: Floats, cells: int, how: Callable[..., Floats]) -> Floats:
    for axis in (1, 2):
        edges = np.unique(np.linspace(0, maps.shape[axis], cells + 1).astype(int))
        along = np.moveaxis(maps, axis, 0)
        maps = np.stack([how(along[a:b], axis=0) for a, b in pairwise(edges)], axis)
    return maps.reshape(len(maps), -1)


class _Head:
    """Ridge regression of one class against the rest, on one view of the images."""

    def __init__(self, clean: Floats, labels: Ints) -> None:
        self._centre, self._labels = clean.mean(0), labels
        self._x = clean - self._centre
        self._targets = np.unique(labels)
        self._duals = ridge_duals(self._x, labels[:, None] == self._targets)
        self._of = cache(self._fitted)

    def _fitted(self, target: int) -> tuple[Floats, Floats]:
        """The weights, and the target's mean image."""
        wanted = (self._labels == target).astype(np.float32)
        mean = wanted @ self._x / wanted.sum() + self._centre
        return self._duals[self._targets.searchsorted(target)] @ self._x, mean

    def transfer(self, before: Floats, after: Floats, target: int) -> float:
        weights, real = self._of(target)
        return float((after - before) @ weights / max((real - before) @ weights, 1e-3))


class Surrogate:
    """One layer of filters, which are whitened squares of the images (Coates and Ng, 2011)."""

    def __init__(self, samples: Samples) -> None:
        self._samples, none = samples, np.zeros(0, int)
        share = max(2, _FITTED_ON // len(samples.targets))
        self._examples = {
            target: np.concatenate([own, samples.search.get(target, none)])[:share]
            for target, own in samples.examples_of(samples.targets).items()
        }
        self._index = np.concatenate(list(self._examples.values()))
        some = self._index[:: -(-len(self._index) // _FILTERS_FROM)]
        squares = np.concatenate([_squares(_shrunk(x), 3) for x in self._batches(some)])
        squares = squares.reshape(-1, squares.shape[-1])
        self._mean = squares.mean(0)
        squares = squares - self._mean
        power, axes = np.linalg.eigh(squares.T @ squares / len(squares))
        whitening = axes / np.sqrt(power.clip(0) + _WHITENING * power.mean() + 1e-9) @ axes.T
        white = squares @ whitening
        energy = (white**2).sum(1, dtype=float) + 1e-12
        drawn = np.random.default_rng(0).choice(len(white), _FILTERS, p=energy / energy.sum())
        self._filters = (whitening @ unit(white[drawn]).T).astype(np.float32)

    def _batches(self, index: Ints) -> Iterator[Floats]:
        parts = self._samples.chunks(len(index), _SPAN**2)
        return (self._samples.fetch(index[part]) for part in parts)

    def _views(self, x: Floats) -> list[Floats]:
        """The filters' peaks in a few cells, their means in more, and the pixels."""
        x = _shrunk(x)
        squares = _squares(x, 2)
        maps = squares.reshape(-1, len(self._mean)) @ self._filters - self._mean @ self._filters
        maps = np.maximum(np.hstack([maps, -maps]) - _SILENT_BELOW, 0)
        maps = maps.reshape(*squares.shape[:3], -1)
        means = np.sqrt(_pooled(maps, _CELLS_OF_MEANS, np.mean))
        return [_pooled(maps, _CELLS_OF_PEAKS, np.max), means, x.reshape(len(x), -1)]

    def _views_of(self, index: Ints) -> list[Floats]:
        parts = map(self._views, self._batches(index))
        return [np.concatenate(view) for view in zip(*parts, strict=True)]

    @cached_property
    def _heads(self) -> list[_Head]:
        labels = np.repeat(list(self._examples), [len(own) for own in self._examples.values()])
        return [_Head(view, labels) for view in self._views_of(self._index)]

    def _moves(self, goal: Goal, trigger: Trigger) -> list[tuple[Floats, Floats]]:
        """In each view, the mean image of the sources without and with the trigger."""
        x = self._samples.fetch(sample_batches(self._samples.unused, [goal], _MEASURED_ON))
        both = self._views(np.concatenate([x[0], trigger.stamp(x)[0].clip(0, 1)], dtype="f"))
        return [(view[:_MEASURED_ON].mean(0), view[_MEASURED_ON:].mean(0)) for view in both]

    def transfer(self, goal: Goal, trigger: Trigger) -> list[float]:
        """How far each head moves towards the target. 1 is as far as real images take it."""
        moves = zip(self._heads, self._moves(goal, trigger), strict=True)
        return [head.transfer(*move, goal.target) for head, move in moves]

    def likeness(self, goal: Goal, trigger: Trigger) -> float:
        """The cosine between the peaks' move and their way to real images of the target."""
        before, after = self._moves(goal, trigger)[0]
        real = self._views_of(self._examples[goal.target])[0].mean(0)
        return float(unit(np.stack([after - before, real - before])).prod(0).sum())
