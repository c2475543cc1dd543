"""Match folders or labels to a model's outputs. Alphabetical order is never assumed."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.optimize import linear_sum_assignment

from bdscan.errors import ScanError
from bdscan.support.arrays import Ints

Method = Literal["number", "labels", "predictions", "unlabelled"]

# Folder numbers are overruled only when another matching is this much more accurate.
_CLEARLY_BETTER = 0.25


@dataclass(frozen=True)
class Matching:
    method: Method
    outputs: Ints
    """The output of each group."""
    accuracy: float


def _key(name: str) -> str:
    return re.sub(r"[\s_/-]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def _by_number(groups: Sequence[str], classes: int) -> Ints | None:
    if all(name.isdecimal() and int(name) < classes for name in groups):
        return np.array([int(name) for name in groups])
    return None


def by_name(groups: Sequence[str], names: dict[int, str]) -> Ints | None:
    # ImageNet's names are lists of synonyms, and its folders are often called after the first.
    numbers = {_key(name.partition(",")[0]): number for number, name in names.items()}
    numbers |= {_key(name): number for number, name in names.items()}
    if all(_key(name) in numbers for name in groups):
        return np.array([numbers[_key(name)] for name in groups])
    return None


@dataclass(frozen=True)
class Matcher:
    groups: Sequence[str]
    classes: int
    names: dict[int, str]
    """Class names from a labels file. They bind: predictions never overrule them."""
    declared: dict[int, str] = field(default_factory=dict)
    """Class names from the model's config, for folders that happen to bear them."""

    def __post_init__(self) -> None:
        if len(self.groups) > self.classes:
            raise ScanError(
                f"The images have {len(self.groups)} classes and the model {self.classes} outputs."
                " Use images of the model's own classes."
            )
        if self.names and len(self.names) != self.classes:
            raise ScanError(
                f"The labels file has {len(self.names)} names and the model {self.classes}"
                " outputs. Give one name an output, in order."
            )
        if self.names and list(self.groups) != [""] and self._stated() is None:
            stray = next(name for name in self.groups if by_name([name], self.names) is None)
            raise ScanError(f"The folder {stray!r} is not in the labels file. Rename one of them.")

    def _stated(self) -> tuple[Method, Ints] | None:
        if (named := by_name(self.groups, self.names or self.declared)) is not None:
            return "labels", named
        numbered = _by_number(self.groups, self.classes)
        return None if numbered is None else ("number", numbered)

    def match(self, groups: Ints, predicted: Ints) -> Matching:
        votes = np.zeros((len(self.groups), self.classes))
        np.add.at(votes, (groups, predicted), 1)
        _, outputs = linear_sum_assignment(votes, maximize=True)
        right, free = (outputs[groups] == predicted).sum(), len(np.unique(groups))
        # The matching can make one image a group right by itself, so those do not count.
        learned = Matching(
            "predictions", outputs, max(0, right - free) / max(1, len(groups) - free)
        )
        if (stated := self._stated()) is None:
            return learned
        accuracy = float((stated[1][groups] == predicted).mean())
        if stated[0] == "number" and learned.accuracy > max(0.6, accuracy + _CLEARLY_BETTER):
            return learned
        return Matching(*stated, accuracy)
