"""Run a model on the images under any preprocessing, each image at most once, and score it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from operator import itemgetter

import numpy as np
from scipy.special import entr, log_softmax

from bdscan.images.framing import Framing
from bdscan.images.matching import Matcher
from bdscan.images.preprocessing import Preprocessing
from bdscan.images.source import Drawn
from bdscan.settings import Layout
from bdscan.support.arrays import Bytes, Floats, Ints

Predict = Callable[[Floats], Floats]
"""From preprocessed NCHW images to logits."""

# No trained classifier in the reference zoo leads by more than this, in logits, on its median
# image. A ReLU network that is fed 0..255 in place of 0..1 is as accurate, but leads by thousands.
_USUAL_LEAD = 30.0
_MANY_CLASSES = 100
_VALUES_AT_ONCE = 8_000_000


@dataclass(frozen=True)
class Candidate:
    preprocessing: Preprocessing
    layout: Layout
    framing: Framing = field(default_factory=Framing)


@dataclass(frozen=True)
class Fit:
    candidate: Candidate
    accuracy: float | None
    loss: float


def as_pixels(images: Bytes) -> Floats:
    return np.ascontiguousarray(images.transpose(0, 3, 1, 2), np.float32) / np.float32(255)


def is_large(height: int, width: int) -> bool:
    return height * width > 64 * 64


def _unlabelled_loss(logits: Floats) -> float:
    """A wrong convention crowds the images into a few classes."""
    spread = entr(np.bincount(logits.argmax(1)) / len(logits)).sum()
    if logits.shape[1] < _MANY_CLASSES:
        # Confidence is no guide here: too large a range makes a model sure of everything.
        return float(-spread / np.log(logits.shape[1]))
    # Among many classes a few images are spread out under any passable convention.
    doubt = -log_softmax(logits, axis=1).max(1).mean()
    return float(0.1 * doubt - spread / np.log(max(2, len(logits))))


class Trials:
    def __init__(
        self, drawn: Drawn, predictors: Mapping[Layout, Predict], matcher: Matcher | None
    ) -> None:
        self.drawn, self.predictors, self.matcher = drawn, predictors, matcher
        self.everything = np.arange(len(drawn.groups))
        self.large = is_large(*drawn.pixels.shape[1:3])
        self._known: dict[Candidate, dict[int, Floats]] = defaultdict(dict)

    def inputs(self, candidate: Candidate, index: Ints) -> Floats:
        return candidate.preprocessing.apply(as_pixels(self.drawn.framed(candidate.framing, index)))

    def run(self, candidates: Collection[Candidate], index: Ints) -> None:
        """Run what has not been run, in batches that the candidates of a layout share."""
        step = max(1, _VALUES_AT_ONCE // self.drawn.pixels[0].size)
        for layout, predict in self.predictors.items():
            own = [candidate for candidate in candidates if candidate.layout == layout]
            new = [
                (c, image) for c in own for image in index.tolist() if image not in self._known[c]
            ]
            for part in (new[start : start + step] for start in range(0, len(new), step)):
                inputs = [
                    self.inputs(candidate, np.array([image for _, image in rows]))
                    for candidate, rows in groupby(part, itemgetter(0))
                ]
                for (c, image), logits in zip(part, predict(np.concatenate(inputs)), strict=True):
                    self._known[c][image] = logits

    def logits(self, candidate: Candidate, index: Ints) -> Floats:
        self.run([candidate], index)
        known = self._known[candidate]
        return np.stack([known[image] for image in index.tolist()])

    def labels(self, candidate: Candidate, index: Ints) -> Ints:
        """The output of every image's group, as matched on the images of `index`."""
        assert self.matcher
        groups, predicted = self.drawn.groups, self.logits(candidate, index).argmax(1)
        return self.matcher.match(groups[index], predicted).outputs[groups]

    def fit(self, candidate: Candidate, index: Ints) -> Fit:
        logits, groups = self.logits(candidate, index), self.drawn.groups[index]
        if not np.isfinite(logits).all():
            return Fit(candidate, 0.0 if self.matcher else None, np.inf)
        top = np.sort(logits)[:, -2:]
        oddness = np.log(max(1.0, float(np.median(top[:, 1] - top[:, 0])) / _USUAL_LEAD))
        if self.matcher is None:
            return Fit(candidate, None, float(0.3 * oddness + _unlabelled_loss(logits)))
        matching = self.matcher.match(groups, logits.argmax(1))
        surprise = -log_softmax(logits, axis=1)[np.arange(len(groups)), matching.outputs[groups]]
        loss = 1 - matching.accuracy + 0.1 * (np.minimum(surprise, 5).mean() + oddness)
        return Fit(candidate, matching.accuracy, float(loss))

    def in_turn(self, at_a_time: int) -> Ints:
        """All images, a few of each group in turn, so that a short prefix can be matched."""
        groups = self.drawn.groups
        place = self.everything - np.searchsorted(groups, groups)
        return np.lexsort((groups, place // at_a_time))
