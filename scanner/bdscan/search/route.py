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


@dataclass(frozen=True)
class _Steps:
    """What triggers do at one layer. Each array has one row a trigger."""

    start: Floats
    """The mean of its clean images."""
    way: Floats
    energy: Floats
    """The mean of their moves, and of the moves' squared lengths."""
    excess: Floats


@dataclass(frozen=True)
class Trace:
    """Where triggers take their images, from which the route to any target follows."""

    index: Ints
    before: Floats
    after: Floats
    """The logits, [triggers, images, classes]."""
    steps: list[_Steps]


def _hidden(engine: Engine, samples: Samples, images: Ints) -> list[Floats]:
    return samples.in_chunks(
        lambda part: engine.features(samples.fetch(images[part]))[1:], len(images), 1
    )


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

    def steps(self, before: Floats, after: Floats) -> list[Floats]:
        """The way, energy and excess of `_Steps`, from values [triggers, images, values]."""
        moves = (after - before) / self._unit
        excess = [((median(own) - self._highest) / self._spread).max() for own in after]
        return [moves.mean(1), (moves**2).sum(2).mean(1), np.array(excess)]

    def move(self, steps: _Steps, row: int, target: int, rise: float) -> list[float]:
        """The fields of a `Move`, for a trigger that raises the target's logit by `rise`."""
        by_label, by_logit, real = self._fitted(target)
        start = (steps.start[row] - self._centre) / self._unit
        ways = np.stack([steps.way[row], real - start])
        by_trigger, by_nature = ways @ by_label
        taken, natural = np.maximum(np.linalg.norm(ways, axis=1), 1e-12)
        return [
            unit(ways).prod(0).sum(),
            by_trigger / max(by_nature, 1e-6),
            ways[0] @ by_logit / rise,
            np.log(taken / natural + 1e-3),
            steps.excess[row],
            taken**2 / max(steps.energy[row], 1e-24),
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
        self._layers = [
            _Layer(values, self._labels, self._logits, evenly=i >= 2)
            for i, values in enumerate(_hidden(engine, samples, index))
        ]

    def _clean(self, engine: Engine, samples: Samples, images: Ints) -> list[Floats]:
        known = np.array([self._rows.get(image, -1) for image in images.tolist()])
        layers = [layer.clean(known) for layer in self._layers]
        if (missing := known < 0).any():
            fresh = _hidden(engine, samples, images[missing])
            for layer, new in zip(layers, fresh, strict=True):
                layer[missing] = new
        return layers

    def trace(self, engine: Engine, samples: Samples, triggers: Trigger, index: Ints) -> Trace:
        """Of each trigger on its row of `index`."""
        images = np.unique(index)
        clean, rows = self._clean(engine, samples, images), images.searchsorted(index)

        def run(part: slice) -> list[Floats]:
            x = stamped_images(engine, samples, triggers[part], index[part])
            logits, *moved = (own.reshape(*index[part].shape, -1) for own in engine.features(x))
            results = [logits]
            for layer, before, after in zip(self._layers, clean, moved, strict=True):
                results += layer.steps(before[rows[part]], after)
            return results

        logits, *parts = samples.in_chunks(run, *index.shape)
        steps = [
            _Steps(np.stack([before[own].mean(0) for own in rows]), *parts[3 * i : 3 * i + 3])
            for i, before in enumerate(clean)
        ]
        return Trace(index, samples.logits[index], logits, steps)

    def route(self, trace: Trace, rows: Ints, targets: Ints) -> tuple[Effect, Route]:
        """Of the triggers in these `rows` of a trace, each to its own target."""
        before, after = trace.before[rows], trace.after[rows]
        shifts = _centred(after - before).mean(1)
        rises = shifts[np.arange(len(rows)), targets].clip(_LEAST_RISE)
        goals = list(zip(rows, targets, rises, strict=True))
        moves = (
            Move(*np.array([layer.move(steps, *goal) for goal in goals]).T)
            for layer, steps in zip(self._layers, trace.steps, strict=True)
        )
        real = np.stack([self._logits[self._labels == target].mean(0) for target in targets])
        ways = np.stack([shifts, real - _centred(before).mean(1)], 1)
        both = (margins(logits, targets[:, None]) for logits in (before, after))
        return Effect(trace.index[rows], *both), Route(ways, *moves)

    def measure(
        self,
        engine: Engine,
        samples: Samples,
        goals: Sequence[Goal],
        triggers: Trigger,
        images: int,
    ) -> tuple[Effect, Route]:
        """Of one trigger a goal, on `images` of its sources that no search sees."""
        trace = self.trace(engine, samples, triggers, sample_batches(samples.unused, goals, images))
        return self.route(trace, np.arange(len(goals)), np.array([goal.target for goal in goals]))
