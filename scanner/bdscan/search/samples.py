"""The clean images of a scan, in a part to search on and a part to measure on."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from bdscan.engines.base import unpacked
from bdscan.search.journal import Journal
from bdscan.support.arrays import Bytes, Floats, Ints

LEAD = 8.0
"""Logits are scaled until the median clean image leads its second class by this much."""

PI = 0.8
"""The share of a source's images that a perturbation must send to the target."""

# Values in the arrays that a search holds at a time: 32 MB each.
_VALUES_A_CHUNK = 8_000_000
_VALUES_BEHIND = 300_000_000


@dataclass(frozen=True)
class Goal:
    """Send images of the `sources` to the `target`. If that is their own class, away from it."""

    sources: tuple[int, ...]
    target: int


@dataclass(frozen=True)
class Effort:
    steps: int
    batch: int

    @property
    def images(self) -> int:
        return self.steps * self.batch

    def times(self, factor: float) -> "Effort":
        return Effort(max(2, round(self.steps * factor)), self.batch)


@dataclass(frozen=True)
class Samples:
    pool: Floats | Bytes
    """Every image as the engine takes it: NCHW bytes, or the floats of an inner layer."""
    logits: Floats
    labels: Ints
    search: dict[int, Ints]
    """By class, the images that searches may see. The model gets all of them right."""
    unused: dict[int, Ints]
    """By class, images that no search sees."""
    examples: dict[int, Ints] | None = None
    """By target, its own images, where classes have so few that the sources are pools of them."""
    scarce: dict[int, Ints] = field(default_factory=dict)
    """By class, its images, where they are enough for a target and too few for a source."""
    scale: float = 1.0
    """What the model's own logits were multiplied by."""
    journal: Journal = field(default_factory=Journal)

    @property
    def classes(self) -> list[int]:
        """The sources. Pools are numbered after the model's classes."""
        return sorted(self.search)

    @property
    def pooled(self) -> bool:
        return self.examples is not None

    @property
    def targets(self) -> list[int]:
        return sorted(self.examples or self.search | self.scarce)

    def examples_of(self, targets: Iterable[int]) -> dict[int, Ints]:
        own = self.examples or self.unused | self.scarce
        return {target: own[target] for target in targets}

    @cached_property
    def owners(self) -> Ints:
        """The source to which each image belongs."""
        owners = self.labels.copy()
        for source, index in (*self.search.items(), *self.unused.items()):
            owners[index] = source
        return owners

    def all_pairs(self) -> list[Goal]:
        return [Goal((s,), t) for s in self.classes for t in self.targets if s != t]

    def from_everywhere(self, target: int) -> Goal:
        return Goal(tuple(source for source in self.classes if source != target), target)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.pool.shape[1:])

    @property
    def heavy(self) -> bool:
        """Whether an image holds more than a colour one of 64 pixels. Fewer are then measured."""
        return bool(self.pool[0].size > 3 * 64 * 64)

    def fetch(self, index: Ints) -> Floats:
        return unpacked(self.pool[index])

    def after_layer(self, front: Callable[[Floats], Floats]) -> "Samples | None":
        """The same images as a later layer sees them, or None if they would fill the memory."""
        [first] = front(self.fetch(np.array([0])))
        if first.size * len(self.pool) > _VALUES_BEHIND:
            return None
        pool = np.empty((len(self.pool), *first.shape), np.float32)
        for part in self.chunks(len(pool), max(1, first.size // self.pool[0].size)):
            pool[part] = front(unpacked(self.pool[part]))
        return replace(self, pool=pool)

    def chunks(self, count: int, images_each: int) -> Iterator[slice]:
        """Cut `count` problems into runs whose images fit in a bounded amount of memory."""
        size = max(1, _VALUES_A_CHUNK // (images_each * int(np.prod(self.shape))))
        return (slice(start, start + size) for start in range(0, count, size))

    def in_chunks(
        self, compute: Callable[[slice], Sequence[Floats]], count: int, images_each: int
    ) -> list[Floats]:
        """Each result of `compute` for all `count` problems, through the journal."""
        parts = [self.journal.keep(partial(compute, p)) for p in self.chunks(count, images_each)]
        return [np.concatenate(results) for results in zip(*parts, strict=True)]


def sample_batches(
    pools: dict[int, Ints],
    goals: Sequence[Goal],
    count: int,
    rng: np.random.Generator | None = None,
) -> Ints:
    """Image numbers [goals, count], taking each goal's sources in turn and repeating if need be.

    Without `rng` they are always the same ones, so that goals are compared on equal terms.
    """
    rows = []
    for goal in goals:
        sources = list(goal.sources) if rng is None else rng.permutation(goal.sources).tolist()
        sources = sources[:count]
        share = -(-count // len(sources))
        hands = [pools[s] if rng is None else rng.permutation(pools[s]) for s in sources]
        rows.append(np.stack([np.resize(hand, share) for hand in hands], 1).ravel()[:count])
    return np.stack(rows)
