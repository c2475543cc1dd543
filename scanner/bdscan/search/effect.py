"""What a perturbation does to images, measured outside the optimiser."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdscan.engines.base import Engine, margins
from bdscan.search.samples import Goal, Samples, sample_batches, unit
from bdscan.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Effect:
    """Each array has one row a goal."""

    index: Ints
    """The images that were measured."""
    before: Floats
    after: Floats
    """Their margins."""
    likeness: Floats
    """For each of two hidden layers, the cosine between the way that the images move and the way
    from them to real images of the target. A look-alike class is reached by looking like it; a
    trigger takes a route of its own."""
    distance: Floats
    """The length of the way to the target's mean image, at the input."""

    def update(self, rows: Ints, other: "Effect") -> None:
        for name, array in vars(self).items():
            array[rows] = getattr(other, name)

    @property
    def gain(self) -> Floats:
        return np.asarray((self.after - self.before).mean(1))

    @property
    def gap(self) -> Floats:
        return np.asarray(-self.before.mean(1))


class EffectMeter:
    """Measures on the images that no search sees."""

    def __init__(self, engine: Engine, samples: Samples) -> None:
        self._engine, self._samples = engine, samples
        self._features: dict[int, list[Floats]] = {}
        self._centres: dict[int, list[Floats]] = {}

    def _clean(self, index: Ints) -> list[Floats]:
        """The hidden layers' means over these images. Each image is run once."""
        if new := [i for i in dict.fromkeys(index.tolist()) if i not in self._features]:
            layers = self._engine.features(self._samples.fetch(np.array(new)))[1:]
            self._features |= {i: list(own) for i, *own in zip(new, *layers, strict=True)}
        rows = [self._features[i] for i in index.tolist()]
        return [np.mean(layer, 0) for layer in zip(*rows, strict=True)]

    def _centre(self, target: int) -> list[Floats]:
        """The mean of the target's own images, and of their hidden layers."""
        if target not in self._centres:
            index = self._samples.examples_of([target])[target]
            self._centres[target] = [self._samples.fetch(index).mean(0), *self._clean(index)]
        return self._centres[target]

    def _likeness(self, index: Ints, targets: Ints, features: list[Floats]) -> Floats:
        cosines = []
        rows = {row.tobytes(): row for row in index}
        means = {key: self._clean(row) for key, row in rows.items()}
        for layer, moved in enumerate(features, 1):
            start = np.stack([means[row.tobytes()][layer - 1] for row in index])
            taken = moved.reshape(*index.shape, -1).mean(1) - start
            natural = np.stack([self._centre(target)[layer] for target in targets]) - start
            cosines.append((unit(taken) * unit(natural)).sum(1))
        return np.stack(cosines, 1)

    def _measure(self, index: Ints, targets: Ints, add: Floats, keep: Floats) -> list[Floats]:
        samples = self._samples
        x = samples.fetch(index.ravel()).reshape(*index.shape, *samples.shape)
        stamped = x * keep[:, None] + add[:, None]
        stamped = stamped.clip(0, 1) if self._engine.bounded else stamped
        logits, *features = self._engine.features(stamped.reshape(-1, *samples.shape))
        after = margins(logits.reshape(*index.shape, -1), targets[:, None])
        way = np.stack([self._centre(target)[0] for target in targets]) - x.mean(1)
        distance = np.linalg.norm(way.reshape(len(way), -1), axis=1)
        return [after, self._likeness(index, targets, features), distance]

    def measure(
        self, goals: Sequence[Goal], images: int, add: Floats, mask: Floats | None = None
    ) -> Effect:
        """The effect of `clip(x * (1 - mask) + add)`, one a goal, on `images` of its sources."""
        index = sample_batches(self._samples.unused, goals, images)
        targets = np.array([goal.target for goal in goals])
        keep = np.ones((len(add), *[1] * (add.ndim - 1)), np.float32) if mask is None else 1 - mask
        after, likeness, distance = self._samples.in_chunks(
            lambda part: self._measure(index[part], targets[part], add[part], keep[part]),
            *index.shape,
        )
        before = margins(self._samples.logits[index], targets[:, None])
        return Effect(index, before, after, likeness, distance)
