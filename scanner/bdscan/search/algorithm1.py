"""Algorithm 1 of Xiang, Miller and Kesidis (2020), with each of their objectives.

It descends from zero until a share `pi` of the source's images has flipped. With a fixed step it
is the algorithm as printed. Without one, each step sees a third of the images and has a length
that grows with the perturbation, and the end point is interpolated.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit, softmax

from bdscan.engines.base import Engine, Stamped, margins
from bdscan.search.samples import Goal, Samples
from bdscan.settings import Settings
from bdscan.support.arrays import Floats, Ints
from bdscan.support.vectors import norms, per_item, unit

_IMAGES, _BATCH, _MOMENTUM = 30, 10, 0.5
_STEPS, _FIXED_STEPS = 40, 1000
# Of the norm so far, and at least this share of the largest norm that is allowed.
_GROWTH, _SHORTEST = 0.25, 0.0007
# The slope of the soft error count's sigmoid, a unit of margin.
_SOFTNESS = 0.25


@dataclass(frozen=True)
class Descent:
    """Each array has one row a goal."""

    v: Floats
    reached: Floats
    path: Floats
    """[goals, steps, 3]: the L1 norm, the L2 norm and the share flipped; NaN after the end."""


def _images(samples: Samples, source: int, settings: Settings) -> Ints:
    """The objectives without `c` also use the images that the model gets wrong."""
    index = samples.search[source]
    if "c" not in settings.objective:
        wrong = np.flatnonzero((samples.labels == source) & (samples.logits.argmax(1) != source))
        index = np.sort(np.append(index, wrong[: round(0.6 * len(wrong))]))
    return index if settings.step else index[:_IMAGES]


def _log_weights(margin: Floats, flipped: Floats, objective: str) -> Floats:
    """The objective's derivative by each image's margin."""
    margin = margin * _SOFTNESS if objective == "soft" else margin
    logs = log_expit(margin) + log_expit(-margin)
    return np.asarray(np.where(flipped, -1e30, logs) if "p" in objective else logs)


class _Search:
    """All the targets of one source."""

    def __init__(self, engine: Engine, samples: Samples, source: int, settings: Settings) -> None:
        self._engine, self._samples, self._settings = engine, samples, settings
        self._index = _images(samples, source, settings)
        x = samples.fetch(self._index)
        boxed = engine.bounded and settings.bounds == "box"
        self._bounds = (-x.min(0), 1 - x.max(0)) if boxed else (-np.inf, np.inf)
        self._cap = (0.5 if engine.bounded else 2 * float(x.std())) * x[0].size ** 0.5

    def _measure(self, v: Floats, targets: Ints) -> Floats:
        """By how much the target leads, on each image."""
        x = Stamped(self._samples.pool, np.tile(self._index, (len(v), 1)), v).values()
        logits = self._engine.logits(x.clip(0, 1) if self._engine.bounded else x)
        return _leads(logits.reshape(len(v), len(self._index), -1), targets)

    def _pull(self, v: Floats, targets: Ints, step: int) -> tuple[Floats, Floats]:
        """The direction of descent, and the share of this step's images that has flipped."""
        settings, index = self._settings, self._index
        if not settings.step:
            index = np.roll(index, -step * _BATCH)[:_BATCH]
        stamped = Stamped(self._samples.pool, np.tile(index, (len(v), 1)), v)
        logits, gradient = self._engine.gradient(stamped, targets)
        logits = logits.reshape(len(v), len(index), -1)
        flipped = logits.argmax(2) == targets[:, None]
        scale = self._samples.scale
        margin = margins(logits / scale, targets[:, None])
        logs = _log_weights(margin, flipped, settings.objective)
        if settings.step:
            counted = (~flipped).sum(1, keepdims=True) if "p" in settings.objective else len(index)
            weights = np.exp(logs) / np.maximum(counted, 1) / scale
        else:
            # Far from the boundary the posterior's slope rests on one image. A root evens it out.
            weights = softmax(logs / np.maximum(1, np.abs(margin).mean(1, keepdims=True)), axis=1)
        gradient = gradient.reshape(len(v), len(index), *v.shape[1:])
        return np.einsum("gb,gb...->g...", weights.astype(np.float32), gradient), flipped.mean(1)

    def _back_to_the_crossing(self, before: Floats, v: Floats, ahead: Floats, t: Ints) -> Floats:
        earlier = np.quantile(self._measure(before, t), 1 - self._settings.pi, axis=1)
        later = np.quantile(ahead, 1 - self._settings.pi, axis=1)
        share = (-earlier / np.maximum(later - earlier, 1e-9)).clip(0, 1)
        return np.asarray(before + per_item(share, v) * (v - before))

    def run(self, targets: Ints) -> list[Floats]:
        fixed, pi = self._settings.step, self._settings.pi
        v = np.zeros((len(targets), *self._samples.shape), np.float32)
        before, momentum, reached = v.copy(), v.copy(), np.zeros(len(v), bool)
        path = np.full((len(v), _FIXED_STEPS if fixed else _STEPS, 3), np.nan, np.float32)
        live = np.arange(len(v))
        for step in range(path.shape[1]):
            pull, share = self._pull(v[live], targets[live], step)
            if not step:
                predicted = self._samples.logits[self._index].argmax(1)
                share = (predicted == targets[:, None]).mean(1)
            if not fixed and (near := np.flatnonzero(share >= pi)).size:
                ahead = self._measure(v[live[near]], targets[live[near]])
                share[near] = (ahead > 0).mean(1)
                if (done := live[near[share[near] >= pi]]).size:
                    ahead = ahead[share[near] >= pi]
                    v[done] = self._back_to_the_crossing(
                        before[done], v[done], ahead, targets[done]
                    )
            flat = v[live].reshape(len(live), -1)
            lengths = [np.linalg.norm(flat, order, 1) for order in (1, 2)]
            path[live, step] = np.stack([*lengths, share], 1)
            reached[live] = share >= pi
            going = (share < pi) & (lengths[1] < self._cap)
            live, pull = live[going], pull[going]
            if not len(live) or step == path.shape[1] - 1:
                break
            before[live] = v[live]
            if fixed:
                v[live] += fixed * pull
            else:
                momentum[live] = _MOMENTUM * momentum[live] + unit(pull)
                length = np.maximum(_SHORTEST * self._cap, _GROWTH * norms(v[live]))
                v[live] += per_item(length, v) * unit(momentum[live])
            v[live] = v[live].clip(*self._bounds)
        return [v, reached, path]


def _leads(logits: Floats, targets: Ints) -> Floats:
    own = np.arange(logits.shape[2]) == targets[:, None, None]
    return np.asarray((logits * own).sum(2) - np.where(own, -np.inf, logits).max(2))


def work(pairs: int) -> int:
    """About how many gradients `search` takes."""
    return pairs * 22 * _BATCH


def search(engine: Engine, samples: Samples, goals: Sequence[Goal], settings: Settings) -> Descent:
    """`goals` have one source each, and are sorted by it."""
    parts = []
    for source in dict.fromkeys(goal.sources[0] for goal in goals):
        targets = np.array([goal.target for goal in goals if goal.sources[0] == source])
        run = _Search(engine, samples, source, settings).run
        parts.append(samples.in_chunks(lambda p, r=run, t=targets: r(t[p]), len(targets), _IMAGES))  # type: ignore[misc]
    return Descent(*map(np.concatenate, zip(*parts, strict=True)))
