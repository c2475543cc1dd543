"""Match folders or labels to a model's outputs. Alphabetical order is never assumed."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from bdscan.errors import ScanError
from bdscan.support.arrays import Ints

Method = Literal["number", "labels", "predictions", "unlabelled"]

SYNSET = re.compile(r"(n\d{8})(?:[\s_,;:-]+(.*))?", re.DOTALL)
"""ImageNet's code for a class, and whatever follows it."""

# Folder numbers are overruled only when another matching is this much more accurate.
_CLEARLY_BETTER = 0.25
_SELDOM = 0.03
_BACKGROUND = "background"
_BACKGROUND_NAMES = {_BACKGROUND, "dummy", "???", "i don't know"}
# TensorFlow's ImageNet models put a background class before the thousand.
_IMAGENET_WITH_BACKGROUND = 1001


@dataclass(frozen=True)
class Matching:
    method: Method
    outputs: Ints
    """The output of each group."""
    accuracy: float
    names: dict[int, str] = field(default_factory=dict)
    """By output, as far as a labels file or the model gives them."""


def key_of(name: str) -> str:
    return re.sub(r"[\s_/-]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def without_synset(name: str) -> str:
    found = SYNSET.fullmatch(name)
    return found[2] if found and found[2] else name


def _spellings(name: str) -> list[str]:
    """The loosest first. ImageNet lists synonyms, and folders often bear the first."""
    found, words = SYNSET.fullmatch(name), without_synset(name)
    return [key_of(s) for s in (words.partition(",")[0], words, found[1] if found else name, name)]


def by_name(groups: Sequence[str], names: dict[int, str]) -> Ints | None:
    spellings = {number: _spellings(name) for number, name in names.items()}
    numbers = {own[rank]: number for rank in range(4) for number, own in spellings.items()}
    known = [[numbers[s] for s in _spellings(name)[1:] if s in numbers] for name in groups]
    return np.array([own[-1] for own in known]) if all(known) else None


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
        if self.names and len(self.names) not in (self.classes, self.classes - 1):
            raise ScanError(
                f"The labels file has {len(self.names)} names and the model {self.classes}"
                " outputs. Give one name an output, in order."
            )
        if self.names and list(self.groups) != [""] and not (self.stated or self._are_synsets):
            stray = next(name for name in self.groups if by_name([name], self.names) is None)
            raise ScanError(f"The class {stray!r} is not in the labels file. Rename one of them.")

    @cached_property
    def _readings(self) -> list[tuple[int, dict[int, str]]]:
        """The output of class 0, and all names. One name too few leaves out a background."""
        names = self.names or self.declared
        if len(names) == self.classes - 1 > 1:
            after = {number + 1: name for number, name in names.items()}
            return [(1, {0: _BACKGROUND} | after), (0, names | {len(names): _BACKGROUND})]
        names = names if len(names) == self.classes else {}
        if self.classes == _IMAGENET_WITH_BACKGROUND:
            return [(first, names or {0: _BACKGROUND}) for first in (1, 0)]
        return [(0, names)]

    @property
    def _are_synsets(self) -> bool:
        return all(SYNSET.fullmatch(name) for name in self.groups)

    def _numbers(self) -> Ints | None:
        if all(name.isdecimal() and len(name) < 19 for name in self.groups):
            return np.array([int(name) for name in self.groups])
        if self._are_synsets and len(self.groups) >= self.classes - 1:
            return np.argsort(np.argsort(self.groups))
        return None

    def _statements(self) -> Iterator[Matching]:
        for first, names in self._readings:
            if (named := by_name(self.groups, names)) is not None:
                yield Matching("labels", named, 0, names)
            elif (numbers := self._numbers()) is not None:
                if numbers.max() + first < self.classes:
                    yield Matching("number", numbers + first, 0, names)
                elif self.names and numbers.min() == 1 and numbers.max() == self.classes:
                    yield Matching("number", numbers - 1, 0, names)

    @cached_property
    def stated(self) -> list[Matching]:
        """The matchings that names or numbers allow, before any prediction is known."""
        return list(self._statements())

    def names_for(self, predicted: Ints) -> dict[int, str]:
        """Where no label decides, the background is the output that wins least."""
        wins = np.bincount(predicted, minlength=self.classes)
        return min(self._readings, key=lambda reading: wins[0 if reading[0] else -1])[1]

    def match(self, groups: Ints, predicted: Ints) -> Matching:
        scored = [
            Matching(m.method, m.outputs, float((m.outputs[groups] == predicted).mean()), m.names)
            for m in self.stated
        ]
        stated = max(scored, key=lambda matching: matching.accuracy, default=None)
        if stated and (stated.method == "labels" or stated.accuracy >= 1 - _CLEARLY_BETTER):
            return stated
        votes = np.zeros((len(self.groups), self.classes))
        np.add.at(votes, (groups, predicted), 1)
        to_beat = max(0.6, stated.accuracy + _CLEARLY_BETTER) if stated else 0
        at_most = min(votes.max(0).sum(), votes.max(1).sum())
        if stated and _past_chance(at_most, groups) <= to_beat:
            return stated
        from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

        _, outputs = linear_sum_assignment(votes, maximize=True)
        accuracy = _past_chance((outputs[groups] == predicted).sum(), groups)
        if stated and accuracy <= to_beat:
            return stated
        return Matching("predictions", outputs, accuracy, self.names_for(predicted))


def _past_chance(right: float, groups: Ints) -> float:
    """A matching can make one image a group right by itself, so those do not count."""
    free = len(np.unique(groups))
    return float(max(0, right - free) / max(1, len(groups) - free))


def background_of(names: Sequence[str], labels: Ints, predicted: Ints) -> tuple[int, ...]:
    """The outputs that are named as no class, have no images and seldom win."""
    named = (number for number, name in enumerate(names) if key_of(name) in _BACKGROUND_NAMES)
    return tuple(n for n in named if n not in labels and (predicted == n).mean() <= _SELDOM)
