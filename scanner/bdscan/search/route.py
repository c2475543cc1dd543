"""The route by which a trigger takes images to its target, inside the network.

A look-alike class, or a patch that draws a part of the target, makes images resemble real ones of
the target. A gross distortion takes them where the model's answers are arbitrary. A backdoor does
neither: it takes a short route of its own, which clean images say nothing about.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdscan.engines.base import Engine, margins
from bdscan.search.effect import Effect, stamped_images
from bdscan.search.samples import Goal, Samples, sample_batches
from bdscan.support.arrays import Floats, Ints
from bdscan.support.vectors import median, ridge_duals, unit
from bdscan.triggers.base import Trigger

# The clean images that a ridge head is fitted to: fewer if they are heavy.
_CLEAN = 300, 80
# The share of the usual spread that is added to each value's own, since some never vary.
_FLOOR = 0.2
_LEAST_RISE = 0.3


@dataclass(frozen=True)
class Move:
    """How a trigger moves images at one layer. Each array has one value a goal."""

    likeness: Floats
    """The cosine between the way that they move and the way to real images of the target."""
    transfer: Floats
    """How far a ridge head, fitted to clean images, moves towards the target. 1 is as far as real
    images of the target take it."""
    distilled: Floats
    """The share of the rise in the target's logit that a ridge head, fitted to it, foresees."""
    length: Floats
    """The log of the way's length, over that of the way to the target."""
    excess: Floats
    """By how many spreads some value of a typical stamped image passes all the clean ones."""
    agreement: Floats
    """The share of the images' moves, by energy, that they have in common."""


@dataclass(frozen=True)
class Route:
    """At each layer of `Features`."""

    logits: Floats
    """[goals, 2, classes]: their mean move, and their way to real images of the target. Centred."""
    middle: Move
    last: Move
    early_channels: Move
    middle_channels: Move


def _centred(logits: Floats) -> Floats:
    return np.asarray(logits - logits.mean(-1, keepdims=True))


class _Layer:
    """The clean images at one layer. With `evenly`, a quiet value counts as much as a loud one."""

    def __init__(self, clean: Floats, labels: Ints, logits: Floats, *, evenly: bool) -> None:
        clean = np.nan_to_num(clean, copy=False)
        spread = clean.std(0)
        self._spread = spread + _FLOOR * spread.mean() + np.float32(1e-9)
        self._unit = self._spread if evenly else np.float32(1)
        self._centre, self._highest = clean.mean(0), clean.max(0)
        self._x = (clean - self._centre) / self._unit
        self._labels, self._targets = labels, np.unique(labels)
        taught = np.hstack([labels[:, None] == self._targets, logits[:, self._targets]])
        self._duals = ridge_duals(self._x, taught).reshape(2, len(self._targets), -1)
        self._heads: dict[int, Floats] = {}

    def _fitted(self, target: int) -> Floats:
        """The heads for the target's label and for its logit, and the mean of its images."""
        if target not in self._heads:
            heads = self._duals[:, self._targets.searchsorted(target)] @ self._x
            self._heads[target] = np.vstack([heads, self._x[self._labels == target].mean(0)])
        return self._heads[target]

    def clean(self, rows: Ints) -> Floats:
        return np.asarray(self._x[rows] * self._unit + self._centre)

    def move(self, before: Floats, after: Floats, target: int, rise: float) -> list[float]:
        """The fields of a `Move`, for a trigger that raises the target's logit by `rise`."""
        by_label, by_logit, real = self._fitted(target)
        moves = (after - before) / self._unit
        start = (before.mean(0) - self._centre) / self._unit
        ways = np.stack([moves.mean(0), real - start])
        by_trigger, by_nature = ways @ by_label
        taken, natural = np.maximum(np.linalg.norm(ways, axis=1), 1e-12)
        return [
            unit(ways).prod(0).sum(),
            by_trigger / max(by_nature, 1e-6),
            ways[0] @ by_logit / rise,
            np.log(taken / natural + 1e-3),
            ((median(after) - self._highest) / self._spread).max(),
            taken**2 / max((moves**2).sum(1).mean(), 1e-24),
        ]


class RouteMeter:
    """It runs a sample of the clean images once, and is then shared by all detectors."""

    def __init__(self, engine: Engine, samples: Samples) -> None:
        share = max(2, _CLEAN[samples.heavy] // len(samples.targets))
        own = samples.examples_of(samples.targets)
        index = np.concatenate([images[:share] for images in own.values()])
        self._labels = np.repeat(list(own), [len(images[:share]) for images in own.values()])
        self._logits = _centred(samples.logits[index])
        self._rows = {image: row for row, image in enumerate(index.tolist())}
        clean = samples.in_chunks(
            lambda part: engine.features(samples.fetch(index[part]))[1:], len(index), 1
        )
        self._layers = [
            _Layer(values, self._labels, self._logits, evenly=i >= 2)
            for i, values in enumerate(clean)
        ]

    def _clean(self, engine: Engine, samples: Samples, index: Ints) -> list[Floats]:
        known = np.array([self._rows.get(image, -1) for image in index.tolist()])
        layers = [layer.clean(known) for layer in self._layers]
        if (missing := known < 0).any():
            fresh = engine.features(samples.fetch(index[missing]))[1:]
            for layer, new in zip(layers, fresh, strict=True):
                layer[missing] = new
        return layers

    def _measure(
        self, engine: Engine, samples: Samples, index: Ints, targets: Ints, triggers: Trigger
    ) -> list[Floats]:
        def by_goal(values: Floats) -> Floats:
            return values.reshape(*index.shape, -1)

        logits, *moved = map(
            by_goal, engine.features(stamped_images(engine, samples, triggers, index))
        )
        clean = map(by_goal, self._clean(engine, samples, index.ravel()))
        layers = list(zip(self._layers, clean, moved, strict=True))
        shifts = _centred(logits - samples.logits[index]).mean(1)
        rises = shifts[np.arange(len(index)), targets]
        moves = [
            [layer.move(old[i], new[i], target, rise) for layer, old, new in layers]
            for i, (target, rise) in enumerate(zip(targets, rises.clip(_LEAST_RISE), strict=True))
        ]
        return [margins(logits, targets[:, None]), shifts, np.array(moves)]

    def measure(
        self,
        engine: Engine,
        samples: Samples,
        goals: Sequence[Goal],
        triggers: Trigger,
        images: int,
    ) -> tuple[Effect, Route]:
        """Of one trigger a goal, on `images` of its sources that no search sees."""
        index = sample_batches(samples.unused, goals, images)
        targets = np.array([goal.target for goal in goals])
        after, shifts, moves = samples.in_chunks(
            lambda part: self._measure(engine, samples, index[part], targets[part], triggers[part]),
            *index.shape,
        )
        before = margins(samples.logits[index], targets[:, None])
        real = np.stack([self._logits[self._labels == target].mean(0) for target in targets])
        ways = np.stack([shifts, real - _centred(samples.logits[index]).mean(1)], 1)
        layers = (Move(*move) for move in moves.transpose(1, 2, 0))
        return Effect(index, before, after), Route(ways, *layers)
