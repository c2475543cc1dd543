"""The route by which a trigger takes images to its target, inside the network.

A look-alike class, or a patch that draws a part of the target, makes images resemble real ones of
the target. A backdoor takes a route of its own, which clean images say nothing about.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bdscan.engines.base import Engine, margins
from bdscan.search.effect import Effect, stamped_images
from bdscan.search.samples import Goal, Samples, sample_batches
from bdscan.support.arrays import Floats, Ints
from bdscan.support.vectors import unit
from bdscan.triggers.base import Trigger

# The clean images that a ridge head is fitted to: fewer if each has more than _LARGE values.
_CLEAN, _LARGE, _RIDGE = (300, 80), 3 * 64 * 64, 0.1


@dataclass(frozen=True)
class Route:
    """Each array has one row a goal."""

    likeness: Floats
    """At a middle layer and at the last hidden one, the cosine between the way that the images
    move and the way to real ones of the target."""
    transfer: Floats
    """How far a ridge head, fitted to clean images at the middle layer, moves towards the target.
    1 is as far as real ones take it."""


class RouteMeter:
    """It runs a sample of the clean images once, and is then shared by all detectors."""

    def __init__(self, engine: Engine, samples: Samples) -> None:
        share = max(2, _CLEAN[samples.pool[0].size > _LARGE] // len(samples.targets))
        own = samples.examples_of(samples.targets)
        self._index = np.concatenate([index[:share] for index in own.values()])
        self._labels = np.repeat(list(own), [len(index[:share]) for index in own.values()])
        self._rows = {image: row for row, image in enumerate(self._index.tolist())}
        self._layers = samples.in_chunks(
            lambda part: engine.features(samples.fetch(self._index[part]))[1:], len(self._index), 1
        )
        self._layers = [np.nan_to_num(layer) for layer in self._layers]
        self._centres = [layer.mean(0) for layer in self._layers]
        for layer, centre in zip(self._layers, self._centres, strict=True):
            layer -= centre
        kernel = (self._layers[0] @ self._layers[0].T).astype(float)
        ridge = _RIDGE * kernel.diagonal().mean() + 1e-12
        self._inverse = np.linalg.inv(kernel + ridge * np.eye(len(kernel)))

    def _clean(self, engine: Engine, samples: Samples, index: Ints) -> list[Floats]:
        known = np.array([self._rows.get(image, -1) for image in index.tolist()])
        layers = [layer[known] for layer in self._layers]
        if (missing := known < 0).any():
            fresh = engine.features(samples.fetch(index[missing]))[1:]
            for layer, new, centre in zip(layers, fresh, self._centres, strict=True):
                layer[missing] = new - centre
        return layers

    def _measure(
        self, engine: Engine, samples: Samples, index: Ints, target: int, trigger: Trigger
    ) -> list[Floats]:
        logits, *moved = engine.features(stamped_images(engine, samples, trigger, index[None]))
        wanted = self._labels == target
        ways = []
        for i, start in enumerate(self._clean(engine, samples, index)):
            taken = (moved[i] - self._centres[i] - start).mean(0)
            ways.append(np.stack([taken, self._layers[i][wanted].mean(0) - start.mean(0)]))
        head = (self._inverse @ (wanted - wanted.mean())).astype(np.float32) @ self._layers[0]
        by_trigger, by_nature = ways[0] @ head
        likeness = np.array([[unit(way).prod(0).sum() for way in ways]])
        transfer = np.array([by_trigger / max(by_nature, 1e-6)])
        return [margins(logits, np.array(target))[None], likeness, transfer]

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
        parts = [
            samples.journal.keep(
                partial(self._measure, engine, samples, index[i], goal.target, triggers[i])
            )
            for i, goal in enumerate(goals)
        ]
        after, *route = map(np.concatenate, zip(*parts, strict=True))
        before = margins(samples.logits[index], np.array([goal.target for goal in goals])[:, None])
        return Effect(index, before, after), Route(*route)
