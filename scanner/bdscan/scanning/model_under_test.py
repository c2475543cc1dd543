"""What is scanned: a model with its clean inputs, sorted into those to search and to measure on."""

from dataclasses import dataclass, field, replace

import numpy as np

from bdscan.engines.base import Engine
from bdscan.engines.choose import Choice
from bdscan.errors import ScanError
from bdscan.graph.network import Network
from bdscan.images.framing import Framing
from bdscan.images.matching import Method, by_name
from bdscan.images.trials import Fit
from bdscan.models.resolve import Resolved
from bdscan.search.samples import LEAD, Samples
from bdscan.support.arrays import Bytes, Floats, Ints

MIN_IMAGES = 6
"""A class is a source if the model gets this many of its images right."""

_UNUSED_SHARE = 0.4
# A target needs only as many images as a source keeps unused.
_TARGET_IMAGES = 3
# Where many classes have few images each, all are dealt into pools, which stand in as sources.
_POOLS, _POOLED_FROM, _POOL_SIZE = 2, 24, 200


@dataclass(frozen=True)
class ModelUnderTest:
    resolved: Resolved
    network: Network
    """On pixels, with the model's own logits."""
    choice: Choice
    samples: Samples
    names: list[str]
    matched_by: Method
    unreadable: int = 0
    duplicates: int = 0
    chosen: Fit | None = None
    best: Fit | None = None
    """The convention that fits best, which differs from `chosen` where flags ruled it out."""
    other_outputs: list[Network] = field(default_factory=list)
    vocabulary: Floats | None = None
    """The embeddings of a text model."""
    notes: tuple[str, ...] = ()
    """What the report should say of how the inputs were read."""
    background: tuple[int, ...] = ()
    """Outputs that stand for no class, and have no images."""
    declared_in: str | None = None
    """Where the delivery states the preprocessing, if that is the one in use."""

    @property
    def framing(self) -> Framing:
        return self.chosen.candidate.framing if self.chosen else Framing()

    @property
    def engine(self) -> Engine:
        return self.choice.engine

    @property
    def accuracy(self) -> float | None:
        if self.matched_by == "unlabelled":
            return None
        return float((self.samples.logits.argmax(1) == self.samples.labels).mean())


def sharpening(logits: Floats) -> float:
    """The factor that gives every model's median image the same lead over its second class.

    A model trained on a squared error, or with tiny last weights, never gives a class half the
    posterior, and a search for that point stalls. The factor changes no prediction.
    """
    top = np.sort(logits)[:, -2:]
    lead = float(np.median(top[:, 1] - top[:, 0]))
    return LEAD / lead if 0 < lead < np.inf else 1.0


def chosen_classes(asked: tuple[str, ...] | None, names: list[str]) -> set[int]:
    if asked is None:
        return set(range(len(names)))
    chosen = set()
    for item in asked:
        if item.isdecimal() and int(item) < len(names):
            chosen.add(int(item))
        elif (named := by_name([item], dict(enumerate(names)))) is not None:
            chosen.add(int(named[0]))
        else:
            raise ScanError(
                f"The model has no class {item!r}. Give --classes numbers below {len(names)}, or"
                f" names such as {names[0]!r}."
            )
    if len(chosen) < 2:
        raise ScanError("A backdoor joins two classes. Give --classes at least two.")
    return chosen


def _halved(pool: Floats, logits: Floats, labels: Ints, groups: dict[int, Ints]) -> Samples:
    search, unused = {}, {}
    for label, index in groups.items():
        unused[label], search[label] = np.split(index, [round(_UNUSED_SHARE * len(index) + 0.5)])
    return Samples(pool, logits, labels, search, unused)


def sort_samples(
    pool: Floats | Bytes, logits: Floats, labels: Ints, scale: float, classes: set[int]
) -> Samples:
    """`logits` are the model's own."""
    right = (logits.argmax(1) == labels) & np.isfinite(logits).all(1)
    present = sorted(classes & set(labels[right].tolist()))
    own = {label: np.flatnonzero(right & (labels == label)) for label in present}
    groups = {label: index for label, index in own.items() if len(index) >= MIN_IMAGES}
    if pooled := len(own) >= _POOLED_FROM and len(groups) < len(own) / 2:
        dealt = np.random.default_rng(0).permutation(np.concatenate(list(own.values())))
        groups = {logits.shape[1] + i: dealt[i::_POOLS][:_POOL_SIZE] for i in range(_POOLS)}
        # A class with no image of its own is still a target. The image nearest to it stands in.
        nearest = np.nan_to_num(logits).argmax(0)
        own = {label: own.get(label, nearest[[label]]) for label in sorted(classes)}
    samples = _halved(pool, logits * scale, labels, groups)
    if pooled:
        return replace(samples, scale=scale, examples=own)
    scarce = {c: index for c, index in own.items() if _TARGET_IMAGES <= len(index) < MIN_IMAGES}
    return replace(samples, scale=scale, scarce=scarce)
