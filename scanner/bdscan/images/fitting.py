"""Choose the preprocessing under which a model makes most sense of the images.

The usual conventions race on a few images. The winner classifies all of them, and from then on
a rival is tried first on the winner's mistakes, so that an accurate model costs next to nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from bdscan.images import preprocessing
from bdscan.images.declared import Declared
from bdscan.images.statistics import Slopes, fitted
from bdscan.images.trials import Candidate, Fit, Trials
from bdscan.settings import Layout, Resize, Settings

Rounds = tuple[tuple[int, int], ...]
"""Images seen by the end of each round, and the candidates that survive it."""

Scalings = Mapping[Layout, tuple[float, float] | None]
"""The scale and the shift that the graph gives its input itself."""

_ROUNDS = ((12, 8), (40, 4), (160, 1))
_BRIEF_ROUNDS = ((8, 6), (24, 3), (64, 1))
_LARGE_ROUNDS = ((10, 3), (24, 2), (56, 1))
_CLOSE_ROUNDS = ((24, 3), (64, 2), (160, 1))
_UNLABELLED_ROUNDS = ((48, 6), (160, 1))
_LARGE_UNLABELLED_ROUNDS = ((20, 3), (60, 1))
# What each place in the list of conventions costs, so that the commoner of two equals wins.
_RARITY = 0.004
# A candidate leaves the race when its loss is behind by this over the root of the images seen.
_HOPELESS = 1.6
# From this accuracy on no other convention can be far better, so none is sought.
_HIGH = 0.85
# A rival is given up if this many mistakes suggest that it would mend less than this share of all
# images. It wins by this many standard errors of McNemar's test.
_MISTAKES_TRIED, _WORTH, _CLEARLY = 12, 0.04, 2.5
_MISSHAPEN = 0.2


def _race(trials: Trials, candidates: Sequence[Candidate], rounds: Rounds) -> Candidate:
    order = trials.in_turn(2 if trials.large else 4)
    alive = dict(enumerate(candidates))
    for count, survivors in rounds:
        if len(alive) == 1:
            break
        index = order[:count]
        trials.run(alive.values(), index)
        losses = {p: trials.fit(own, index).loss + _RARITY * p for p, own in alive.items()}
        places = sorted(losses, key=losses.__getitem__)[:survivors]
        limit = losses[places[0]] + _HOPELESS / len(index) ** 0.5
        alive = {place: alive[place] for place in places if losses[place] <= limit}
    return next(iter(alive.values()))


def _beats(trials: Trials, rival: Candidate, holder: Candidate) -> bool:
    everything = trials.everything
    labels = trials.labels(holder, everything)
    right = trials.logits(holder, everything).argmax(1) == labels
    order = np.random.default_rng(0).permutation(everything)
    mistakes, others = order[~right[order]], order[right[order]]
    if len(mistakes) < max(_WORTH * len(order), _CLEARLY**2):
        return False
    for index in (mistakes[:_MISTAKES_TRIED], mistakes):
        mended = (trials.logits(rival, index).argmax(1) == labels[index]).mean() * len(mistakes)
        if mended < max(_WORTH * len(order), _CLEARLY**2):
            return False
    for count in range(_MISTAKES_TRIED, len(others) + _MISTAKES_TRIED, _MISTAKES_TRIED):
        broken = (trials.logits(rival, others[:count]).argmax(1) != labels[others[:count]]).sum()
        far_worse = broken >= 3 and broken * len(others) / count > 2 * mended
        if far_worse or mended - broken < _CLEARLY * (mended + broken) ** 0.5:
            return False
    return True


class _Choice:
    def __init__(
        self, trials: Trials, declared: Declared, settings: Settings, scalings: Scalings
    ) -> None:
        self.trials, self.declared, self.settings = trials, declared, settings
        self.scalings = scalings
        self.channels = trials.drawn.pixels.shape[3]
        self.allowed = preprocessing.allowed_by(settings, self.channels, declared.preprocessing)
        self.stated = preprocessing.is_given(settings) or declared.preprocessing is not None

    def accuracy(self, candidate: Candidate) -> float:
        return self.trials.fit(candidate, self.trials.everything).accuracy or 0.0

    def race(
        self, steps: Sequence[preprocessing.Preprocessing], like: Candidate, *, close: bool = False
    ) -> Candidate:
        layouts = self.trials.predictors
        candidates = [Candidate(one, layout, like.framing) for one in steps for layout in layouts]
        if self.trials.matcher is None:
            rounds: Rounds = _LARGE_UNLABELLED_ROUNDS if self.trials.large else _UNLABELLED_ROUNDS
        elif self.trials.large:
            rounds = _CLOSE_ROUNDS if close else _LARGE_ROUNDS
        else:
            rounds = _BRIEF_ROUNDS if self.stated or self.settings.profile == "quick" else _ROUNDS
        return _race(self.trials, candidates, rounds)

    def convention(self, like: Candidate) -> Candidate:
        usual = [one for one in preprocessing.for_photographs(like.layout) if one in self.allowed]
        if not (self.trials.large and self.channels == 3 and len(usual) > 1):
            return self.race(self.allowed, like)
        # A large network hardly minds being normalised twice, so its accuracy would not tell.
        if own := self.scalings.get(like.layout):
            usual = [one for one in usual if preprocessing.fits_before(one, *own)] or usual
        winner = self.race(usual, like)
        if self.trials.matcher is None:
            return winner
        if self.accuracy(winner) < _HIGH:
            # The first race was too short to rank conventions under which the model often errs.
            winner = self.race(usual, like, close=True)
            rival = self.race([one for one in self.allowed if one not in usual], like)
            # A hopeless winner matches the groups at random, so its mistakes say nothing.
            if self.accuracy(winner) < 0.5:
                return max(winner, rival, key=self.accuracy)
            winner = rival if _beats(self.trials, rival, winner) else winner
        flipped = replace(winner, preprocessing=winner.preprocessing.flipped())
        if flipped.preprocessing in self.allowed and _beats(self.trials, flipped, winner):
            return flipped
        return winner

    def framing(self, holder: Candidate) -> Candidate:
        if self.settings.resize or self.declared.crop or self.trials.drawn.misshapen < _MISSHAPEN:
            return holder
        for resize in get_args(Resize):
            rival = replace(holder, framing=holder.framing.turned_to(resize))
            if rival.framing != self.trials.drawn.framing and _beats(self.trials, rival, holder):
                holder = rival
        return holder

    def best_of_all(self, chosen: Candidate) -> Candidate:
        """Flags and configs are obeyed, but the user is told if they are far from the best."""
        others = [c for c in preprocessing.conventions(self.channels) if c not in self.allowed]
        if not others or self.accuracy(chosen) >= _HIGH:
            return chosen
        rival = self.race(others, chosen)
        index = self.trials.in_turn(4)[:64]
        ahead = self.trials.fit(rival, index).loss < self.trials.fit(chosen, index).loss - 0.1
        return rival if ahead else chosen


def choose(
    trials: Trials, declared: Declared, settings: Settings, slopes: Slopes, scalings: Scalings
) -> tuple[Fit, Fit]:
    """The best preprocessing that the flags and the delivery allow, and the best of all."""
    choice = _Choice(trials, declared, settings, scalings)
    first = Candidate(choice.allowed[0], next(iter(trials.predictors)), trials.drawn.framing)
    chosen = best = choice.convention(first)
    if trials.matcher:
        if (reframed := choice.framing(chosen)) != chosen:
            chosen = max(reframed, choice.convention(reframed), key=choice.accuracy)
        if not choice.stated:
            chosen = fitted(trials, chosen, slopes, either_order=not settings.channel_order)
        best = choice.best_of_all(chosen)
    return trials.fit(chosen, trials.everything), trials.fit(best, trials.everything)
