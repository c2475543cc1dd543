"""Gradient descent on triggers of any family. A schedule says how large they may be.

Every goal gets the same number of steps, so no search can end early or drift on, and targets can
be compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from scipy.special import expit, ndtri

from bdscan.engines.base import Engine, Stamped, margins
from bdscan.search.samples import PI, Effort, Goal, Samples, sample_batches
from bdscan.support.arrays import Floats, Ints
from bdscan.triggers.base import Overlay, Trigger

T = TypeVar("T", bound=Trigger)

_SHRINK = 0.8


@dataclass(frozen=True)
class Progress:
    """Where a descent stands before a step. Arrays have one row a goal."""

    step: int
    rate: float
    size: Floats
    gap: Floats
    """The margin that must be gained for a share PI of the images to flip."""
    margins: Floats
    slope: Floats
    """The length of the mean gradient."""


@dataclass(frozen=True)
class Schedule:
    """The size shrinks from the first of `sizes` to the last, and then settles."""

    effort: Effort
    sizes: tuple[float, float]
    rates: tuple[float, float]
    momentum: float = 0.7
    resisting: bool = False
    """Whether images count only until they have flipped."""

    def size(self, now: Progress) -> Floats | float:
        shrinking = self.effort.steps - self.effort.steps // 3
        return float(np.geomspace(*self.sizes, shrinking)[min(now.step, shrinking - 1)])

    def of(self, goals: slice) -> "Schedule":
        """The schedule for some of the goals."""
        return self


@dataclass(frozen=True)
class PerGoal(Schedule):
    """Each goal has its own factor on the size."""

    factors: tuple[float, ...] = ()

    def size(self, now: Progress) -> Floats:
        return np.asarray(np.multiply(super().size(now), self.factors), np.float32)

    def of(self, goals: slice) -> "PerGoal":
        return replace(self, factors=self.factors[goals])


@dataclass(frozen=True)
class Delayed(Schedule):
    """No size is asked for in the first `free` steps."""

    free: int = field(kw_only=True)

    def size(self, now: Progress) -> Floats | float:
        return np.inf if now.step < self.free else super().size(now)


class Kept(Schedule):
    """Each trigger keeps the size that it has, within `sizes`."""

    def size(self, now: Progress) -> Floats:
        return np.asarray(now.size.clip(*self.sizes))


@dataclass(frozen=True)
class Smallest(Schedule):
    """The least size that flips a share PI of the images; `sizes` bound the first and any other.

    Direction and length are kept apart, as in Rony et al. (2019), so there is no step size to
    tune. The length grows while the images resist and shrinks once they have flipped.
    """

    growth: float = field(kw_only=True)
    """The largest factor on the length in one step."""

    def size(self, now: Progress) -> Floats:
        if not now.size.any():
            return np.asarray(np.minimum(0.3 * now.gap / now.slope, self.sizes[0]))
        closed = 1 + (now.margins.mean(1) - ndtri(PI) * now.margins.std(1)) / now.gap
        change = np.clip(np.maximum(closed, 1e-3) ** -(2 * now.rate), _SHRINK, self.growth)
        return np.asarray(np.minimum(now.size * change, self.sizes[1]))


def _gradient(
    engine: Engine, samples: Samples, index: Ints, targets: Ints, triggers: T, resisting: bool
) -> tuple[Floats, T]:
    """The margins [goals, images], and the weighted mean of their gradients by the parameters."""
    if isinstance(triggers, Overlay):
        mask, add = triggers.layers()
        stamped = Stamped(samples.pool, index, add, mask)
        found = engine.goal_gradient(stamped, targets, resisting=resisting)
        margin = margins(found.logits, targets[:, None])
        total = _weights(margin, resisting).sum(1).reshape(-1, *[1] * (add.ndim - 1))
        by_keep = None if found.by_keep is None else found.by_keep / total
        return margin, triggers.from_layers(found.by_add / total, by_keep)
    x = samples.fetch(index)
    stamped = Stamped.of(triggers.stamp(x).reshape(-1, *samples.shape))
    logits, by_image = engine.gradient(stamped, targets.repeat(index.shape[1]))
    margin = margins(logits.reshape(*index.shape, -1), targets[:, None])
    weights = _weights(margin, resisting)
    weights = (weights / weights.sum(1, keepdims=True))[..., None, None, None]
    return margin, triggers.gradient(x, by_image.reshape(x.shape) * weights)


def _weights(margin: Floats, resisting: bool) -> Floats:
    """Those of `Engine.goal_gradient`."""
    return np.asarray(expit(-np.minimum(margin, 30)) if resisting else np.ones_like(margin))


def _descend(
    engine: Engine, samples: Samples, index: Ints, targets: Ints, triggers: T, schedule: Schedule
) -> T:
    """`index` holds the image numbers [goals, steps, batch]."""
    away = bool((samples.labels[index] == targets[:, None, None]).all())
    sign = np.float32(-1 if away else 1)
    gaps = -sign * margins(samples.logits[index.reshape(len(index), -1)], targets[:, None])
    gap = np.maximum(np.quantile(gaps, PI, axis=1), 1e-3)
    momentum = triggers.map(np.zeros_like)
    for step, rate in enumerate(np.geomspace(*schedule.rates, index.shape[1]).tolist()):
        margin, gradient = _gradient(
            engine, samples, index[:, step], targets, triggers, schedule.resisting and not away
        )
        momentum = momentum.map(
            lambda old, new: schedule.momentum * old + sign * new, gradient.heading()
        )
        slope = np.maximum(Trigger.size(gradient), 1e-30) if not step else gap
        size = schedule.size(Progress(step, rate, triggers.size(), gap, sign * margin, slope))
        triggers = triggers.stepped(momentum, rate, size)
    return triggers


def descend(
    engine: Engine,
    samples: Samples,
    goals: Sequence[Goal],
    start: T,
    schedule: Schedule,
    rng: np.random.Generator,
) -> T:
    """One trigger a goal, improving on `start`."""
    effort = schedule.effort
    index = sample_batches(samples.search, goals, effort.images, rng)
    index = index.reshape(len(goals), effort.steps, effort.batch)
    targets = np.array([goal.target for goal in goals])

    def run(part: slice) -> list[Floats]:
        own = schedule.of(part)
        found = _descend(engine, samples, index[part], targets[part], start[part], own)
        return list(found.arrays().values())

    return type(start)(*samples.in_chunks(run, len(goals), effort.batch))
