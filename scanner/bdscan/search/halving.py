"""Successive halving: every goal gets a short look, and only the best go on to a longer one."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from bdscan.search.effect import Effect
from bdscan.search.samples import Goal
from bdscan.support.arrays import Floats
from bdscan.triggers.base import Trigger

T = TypeVar("T", bound=Trigger)

# Goals searched at a time. Only the best triggers are kept, so memory does not grow with the field.
_AT_ONCE = 128


@dataclass(frozen=True)
class Round(Generic[T]):
    """Every goal of one round, the survivors first and the best of them first."""

    goals: list[Goal]
    effect: Effect
    sizes: Floats
    merit: Floats
    triggers: T
    """Of the survivors only."""

    @property
    def survivors(self) -> list[Goal]:
        return self.goals[: len(self.triggers)]


def play(
    goals: Sequence[Goal],
    search: Callable[[slice], tuple[T, Effect]],
    merit: Callable[[Effect, Floats], Floats],
    keep: int,
    pinned: Collection[Goal] = (),
) -> Round[T]:
    """One round. `search` is given a part of the goals; those that are `pinned` survive as well."""
    effects, sizes, merits, rows = [], [], np.zeros(0), np.zeros(0, int)
    kept: list[T] = []
    for start in range(0, len(goals), _AT_ONCE):
        found, effect = search(slice(start, start + _AT_ONCE))
        effects.append(effect)
        sizes.append(found.size())
        merits = np.append(merits, np.nan_to_num(merit(effect, sizes[-1]), nan=-np.inf))
        rows = np.append(start + np.arange(len(found)), rows)
        order = np.argsort(-merits[rows], kind="stable")
        order = order[[i < keep or goals[row] in pinned for i, row in enumerate(rows[order])]]
        rows, kept = rows[order], [found.joined(*kept)[order]]
    rest = [row for row in np.argsort(-merits, kind="stable").tolist() if row not in rows]
    order = np.array([*rows, *rest], int)
    effect, size = effects[0].joined(*effects[1:]), np.concatenate(sizes)
    return Round([goals[i] for i in order], effect[order], size[order], merits[order], kept[0])
