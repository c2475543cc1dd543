"""Measure how much more easily each class is reached than the model's other classes."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from bdscan.engines.base import Engine, Stamped, all_margins, margins, unpacked
from bdscan.images.trials import is_large
from bdscan.support.arrays import Bytes, Floats, Ints
from bdscan.triage import searches

NAMES = ("patch", "faint", "margin", "weight", "concentration", "off_centre")
"""docs/triage.md says what each is. A backdoor's target raises them."""

# Of more than `_ALL_UP_TO` classes, `_GLANCED_AT` get a short search and `_KEPT` the rest.
_ALL_UP_TO, _GLANCED_AT, _KEPT, _KEPT_BY_WEIGHT = 10, 44, 8, 3
_GLANCE_AREA, _AREA, _CORE = 0.03, 0.01, 0.02
_POOL_STEPS, _GLANCE_STEPS, _PATCH_STEPS, _FAINT_STEPS, _MARGIN_STEPS = 4, 5, 16, 8, 12


@dataclass(frozen=True)
class Effort:
    """Numbers of images."""

    drawn: int
    searched: int
    held_out: int
    a_step: int
    a_patch_step: int

    @classmethod
    def at(cls, shape: tuple[int, ...]) -> "Effort":
        return cls(24, 10, 6, 1, 1) if is_large(*shape[1:]) else cls(64, 20, 12, 2, 3)

    def passes(self, classes: int) -> int:
        """In forward passes, a gradient counting two."""
        pool = (self.searched + self.held_out) * (2 * _POOL_STEPS + 1)
        glance = 2 * _GLANCE_STEPS * self.a_step + self.held_out // 3
        steps = _PATCH_STEPS * self.a_patch_step + _FAINT_STEPS * self.a_step + _MARGIN_STEPS
        targets = classes if classes <= _ALL_UP_TO else _KEPT
        return (
            pool
            + min(classes, _GLANCED_AT) * glance
            + targets * (2 * steps + 2 * self.held_out + 1)
        )


@dataclass(frozen=True)
class Measured:
    classes: int
    large: bool
    targets: list[int]
    values: dict[str, list[float]]
    """By name, a value for each target. Without gradients there is only `weight`."""

    @property
    def searched(self) -> bool:
        return "patch" in self.values


def _others(values: Floats) -> Floats:
    """For each value, the median of the rest."""
    return np.array([np.median(np.delete(values, i)) for i in range(len(values))])


def _first(count: int, order: Iterable[int], wanted: Collection[int]) -> list[int]:
    """Classes that were not asked for fill what places are left, as a yardstick."""
    return sorted(dict.fromkeys(map(int, order)), key=lambda label: label not in wanted)[:count]


def _concentration(patterns: Floats) -> Floats:
    """The share of each pattern's energy that lies in its strongest pixels."""
    energy = np.sort((patterns**2).sum(1).reshape(len(patterns), -1))
    core = energy[:, -max(1, int(_CORE * energy.shape[1])) :]
    return np.asarray(np.maximum(core.sum(1) / np.maximum(energy.sum(1), 1e-30), _CORE))


def _examples(
    engine: Engine, images: Bytes, logits: Floats, count: int, rng: np.random.Generator
) -> Bytes:
    """Stand-ins for the classes in turn: the image most like each, made more so in broad strokes.

    A trigger overrules a confident prediction, where an ordinary feature only tips an unsure one.
    """
    labels, likeness = np.resize(rng.permutation(engine.classes), count), all_margins(logits)
    starts = []
    for label in labels:
        starts.append(int(likeness[:, label].argmax()))
        likeness[starts[-1]] = -np.inf
    blur = min(images.shape[2:]) / 32
    return searches.climbed(engine, images[starts], labels, _POOL_STEPS, 0.04, blur)


class _Searches:
    def __init__(self, engine: Engine, images: Bytes, logits: Floats, seed: int) -> None:
        self._engine, self._rng = engine, np.random.default_rng(seed)
        self._effort = effort = Effort.at(images.shape[1:])
        self._held_out = effort.searched + np.arange(effort.held_out)
        self._pool = _examples(engine, images, logits, effort.searched + effort.held_out, self._rng)
        self._logits = engine.logits(unpacked(self._pool))
        self._spread = max(float(self._logits.var(1).mean()) ** 0.5, 1e-30)

    def _batches(self, steps: int, images: int) -> Ints:
        count = self._effort.searched
        rounds = [self._rng.permutation(count) for _ in range(-(-steps * images // count))]
        return np.resize(np.concatenate(rounds), (steps, images))

    def _margins(self, stamped: Stamped, targets: Ints) -> Floats:
        logits = self._engine.logits(stamped.values().clip(0, 1))
        return margins(logits.reshape(*stamped.index.shape, -1), targets[:, None])

    def _lead(self, stamped: Stamped, targets: Ints) -> Floats:
        """Each target's margin on images of other classes, over the usual target's."""
        foreign = self._logits.argmax(1)[stamped.index] != targets[:, None]
        foreign |= ~foreign.any(1, keepdims=True)
        reached = (self._margins(stamped, targets) * foreign).sum(1) / foreign.sum(1)
        return np.asarray(np.arcsinh((reached - _others(reached)) / self._spread))

    def glance(self, targets: Ints) -> tuple[searches.Patches, Floats]:
        """A short search for each target's patch, and the margin that it gains."""
        patches = searches.Patches.blank(targets, self._pool.shape[1:])
        batches = self._batches(_GLANCE_STEPS, self._effort.a_step)
        patches = searches.shrunk(self._engine, self._pool, patches, batches, _GLANCE_AREA)
        few = self._held_out[: len(self._held_out) // 3]
        after = self._margins(patches.on(self._pool, np.tile(few, (len(targets), 1))), targets)
        return patches, after.mean(1) - all_margins(self._logits[few]).mean(0)[targets]

    def _largest_margins(self, targets: Ints) -> Floats:
        """From noise, with every pixel free (MM-BD, Wang et al. 2024)."""
        noise = self._rng.integers(64, 192, (len(targets), *self._pool.shape[1:]), np.uint8)
        peaks = searches.climbed(self._engine, noise, targets, _MARGIN_STEPS, 0.12)
        return np.maximum(margins(self._engine.logits(unpacked(peaks)), targets), self._spread)

    def finish(self, patches: searches.Patches) -> dict[str, Floats]:
        engine, pool, targets = self._engine, self._pool, patches.targets
        held_out = np.tile(self._held_out, (len(targets), 1))
        batches = self._batches(_PATCH_STEPS, self._effort.a_patch_step)
        patches = searches.shrunk(engine, pool, patches, batches, _AREA)
        batches = self._batches(_FAINT_STEPS, self._effort.a_step)
        faint = searches.faint_patterns(engine, pool, targets, batches)
        largest, concentration = self._largest_margins(targets), _concentration(faint)
        return {
            "patch": self._lead(patches.on(pool, held_out), targets),
            "faint": self._lead(Stamped(pool, held_out, faint), targets),
            "margin": np.log(largest / _others(largest)),
            "concentration": np.log(concentration / _others(concentration)),
            "off_centre": patches.off_centre(),
        }


def measure(
    engine: Engine,
    images: Bytes,
    logits: Floats,
    weights: Floats | None,
    wanted: Collection[int],
    seed: int,
) -> Measured | None:
    """None if the model has neither gradients nor a last layer to read.

    `logits` are those of the synthesised `images`, and `weights` the classes' `mean_weights`.
    """
    if weights is None and not engine.differentiates:
        return None
    weight = np.zeros(engine.classes, np.float32) if weights is None else weights
    heaviest = [] if weights is None else np.argsort(-weight).tolist()
    if engine.differentiates:
        search = _Searches(engine, images, logits, seed)
        order = heaviest[: _GLANCED_AT // 2] + np.argsort(-all_margins(logits).max(0)).tolist()
        glanced = sorted(_first(_GLANCED_AT, order, wanted))
        patches, gains = search.glance(np.array(glanced))
        if engine.classes > _ALL_UP_TO:
            order = [label for label in heaviest[:_KEPT_BY_WEIGHT] if label in glanced]
            kept = _first(_KEPT, order + patches.targets[np.argsort(-gains)].tolist(), wanted)
            patches = patches.only(np.searchsorted(glanced, sorted(kept)))
        targets, values = patches.targets, search.finish(patches)
    else:
        targets, values = np.array(sorted(_first(_KEPT, heaviest, wanted))), {}
    values["weight"] = np.arcsinh(weight[targets])
    rounded = {name: [round(float(v), 3) for v in values[name]] for name in NAMES if name in values}
    return Measured(engine.classes, is_large(*images.shape[2:]), targets.tolist(), rounded)
