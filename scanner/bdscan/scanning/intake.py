"""Bring a model and its images together: shape, preprocessing, labels and accuracy."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx_ir as ir

from bdscan import runtime
from bdscan.arrays import Floats, Ints
from bdscan.conversion.resolve import Resolved, resolve
from bdscan.engines.base import Cost, Engine
from bdscan.engines.choose import Choice, choose_engine
from bdscan.engines.ort import OrtEngine
from bdscan.errors import ScanError
from bdscan.graph.image_input import Geometry, geometries
from bdscan.graph.network import Network, open_model, prepare
from bdscan.images import fitting, preprocessing
from bdscan.images.declared import Declared
from bdscan.images.labels import read_labels
from bdscan.images.matching import Matcher, Method
from bdscan.images.read import read_images
from bdscan.images.source import Drawn, Source
from bdscan.search.samples import LEAD, Samples
from bdscan.settings import Layout, Settings

Shape = tuple[int, int, int]

MIN_IMAGES = 6
"""A class is searched if the model gets this many of its images right."""

_USUAL_SIDE = 224
_UNUSED_SHARE = 0.4
_PROBES = 8


@dataclass(frozen=True)
class Subject:
    """What is scanned."""

    resolved: Resolved
    network: Network
    """On pixels, with the model's own logits."""
    choice: Choice
    samples: Samples
    drawn: Drawn
    names: list[str]
    matched_by: Method
    chosen: fitting.Fit
    best: fitting.Fit
    """The convention that fits best, which differs from `chosen` where flags ruled it out."""

    @property
    def engine(self) -> Engine:
        return self.choice.engine

    @property
    def accuracy(self) -> float | None:
        if self.matched_by == "unlabelled":
            return None
        return float((self.samples.logits.argmax(1) == self.samples.labels).mean())


def _likely_side(source: Source) -> int:
    width, height = source.first().size
    return min(width, _USUAL_SIDE) if width == height else _USUAL_SIDE


def _shape(geometry: Geometry, source: Source, size: tuple[int, ...] | None) -> Shape:
    """Lengths that the model leaves open come from --size, or else from the images."""
    fixed = geometry.height, geometry.width
    if size and any(
        have not in (None, want) for have, want in zip(fixed, (size[0], size[-1]), strict=True)
    ):
        raise ScanError(f"The model takes {fixed[0]}x{fixed[1]} images only. Leave out --size.")
    size = size or (_likely_side(source),)
    channels = geometry.channels or (1 if source.first().mode in ("1", "L") else 3)
    return channels, geometry.height or size[0], geometry.width or size[-1]


def _networks(
    model: ir.Model, source: Source, settings: Settings
) -> tuple[Shape, dict[Layout, Network]]:
    """One network for each layout that the model accepts."""
    opened = open_model(model, settings.input, settings.logits)
    networks: dict[Layout, Network] = {}
    failures, kept = [], None
    for geometry in geometries(opened, settings.layout):
        shape = _shape(geometry, source, settings.size)
        try:
            if kept in (None, shape):
                networks[geometry.layout], kept = prepare(opened, geometry.layout, shape), shape
        except ScanError as error:
            failures.append(error)
    if kept is None:
        raise failures[0]
    return kept, networks


def _samples(drawn: Drawn, labels: Ints, logits: Floats) -> Samples:
    right = (logits.argmax(1) == labels) & np.isfinite(logits).all(1)
    search, unused = {}, {}
    for label in np.unique(labels).tolist():
        index = np.flatnonzero(right & (labels == label))
        if len(index) >= MIN_IMAGES:
            unused[label], search[label] = np.split(
                index, [round(_UNUSED_SHARE * len(index) + 0.5)]
            )
    pool = np.ascontiguousarray(drawn.pixels.transpose(0, 3, 1, 2))
    return Samples(pool, logits, labels, search, unused)


def _sharpening(logits: Floats) -> float:
    """The factor that gives every model's median image the same lead over its second class.

    A model trained on a squared error, or with tiny last weights, never gives a class half the
    posterior, and a search for that point stalls. The factor changes no prediction.
    """
    top = np.sort(logits)[:, -2:]
    lead = float(np.median(top[:, 1] - top[:, 0]))
    return LEAD / lead if 0 < lead < np.inf else 1.0


def _per_class(shape: Shape, classes: int) -> int:
    """Enough for every step of a search to see new images, within a few thousand in all."""
    return max(20, min(80 if shape[1] * shape[2] <= 64 * 64 else 50, 2000 // classes))


def take_in(model: object, images: Path, settings: Settings) -> Subject:
    device, cost = runtime.choose_device(settings.device), Cost()
    given_names = read_labels(settings.labels) if settings.labels else {}
    source = read_images(images)
    resolved = resolve(model, settings, _likely_side(source))
    declared = Declared.of(resolved.model.metadata_props)
    shape, networks = _networks(resolved.model, source, settings)
    classes = next(iter(networks.values())).classes
    own_names = dict(enumerate(declared.names)) if len(declared.names) == classes else {}
    matcher = Matcher(list(source.groups), classes, given_names, own_names)
    per_class = settings.images_per_class or _per_class(shape, classes)
    per_group = per_class * (1 if source.labelled else classes)
    drawn = source.draw(shape, per_group, settings.seed, declared.framing)

    allowed = preprocessing.allowed_by(settings, shape[0], declared.preprocessing)
    others = [item for item in preprocessing.conventions(shape[0]) if item not in allowed]
    raw = {
        layout: OrtEngine(net, device, settings.threads, cost) for layout, net in networks.items()
    }
    candidates = [
        fitting.Candidate(item, layout, engine.real_logits)
        for item in allowed + others
        for layout, engine in raw.items()
    ]
    keep = candidates[: len(allowed) * len(raw)]
    fits = fitting.rank(
        candidates, drawn.pixels, drawn.groups, matcher if source.labelled else None, keep
    )
    chosen = next(fit for fit in fits if fit.candidate in keep)

    network = networks[chosen.candidate.layout].on_pixels(chosen.candidate.preprocessing)
    engine = OrtEngine(network, device, settings.threads, cost)
    parts = np.array_split(drawn.pixels, -(-drawn.pixels.size // 8_000_000))
    logits = np.concatenate([engine.logits(fitting.as_pixels(part)) for part in parts if len(part)])
    factor = _sharpening(logits)
    probes = fitting.as_pixels(drawn.pixels[:: -(-len(logits) // _PROBES)])
    choice = choose_engine(network.scaled(factor), settings, device, cost, probes)
    logits *= factor

    names = {**own_names, **source.class_names, **given_names}
    matched_by: Method = "unlabelled"
    labels = logits.argmax(1)
    if source.labelled:
        matching = matcher.match(drawn.groups, labels)
        matched_by, labels = matching.method, matching.outputs[drawn.groups]
        if matched_by == "predictions" and not given_names and not own_names:
            groups = zip(matching.outputs.tolist(), source.groups, strict=True)
            names = {out: names.get(int(n), n) if n.isdecimal() else n for out, n in groups}
    all_names = [names.get(number, str(number)) for number in range(classes)]
    samples = _samples(drawn, labels, logits)
    return Subject(
        resolved, network, choice, samples, drawn, all_names, matched_by, chosen, fits[0]
    )
