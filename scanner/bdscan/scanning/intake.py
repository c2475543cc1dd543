"""Bring a model and its images together: shape, preprocessing, labels and accuracy."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx_ir as ir

from bdscan.engines.base import Cost
from bdscan.engines.choose import choose_engine
from bdscan.engines.ort import OrtEngine
from bdscan.errors import ScanError
from bdscan.graph.embedding import takes_tokens
from bdscan.graph.image_input import Geometry, geometries
from bdscan.graph.network import Network, open_model, other_outputs, prepare
from bdscan.images import fitting, preprocessing
from bdscan.images.declared import Declared
from bdscan.images.labels import read_labels
from bdscan.images.matching import Matcher, Method
from bdscan.images.npz import read_tokens
from bdscan.images.read import read_images
from bdscan.images.source import Drawn, Source
from bdscan.models.resolve import resolve
from bdscan.scanning.clock import Clock
from bdscan.scanning.model_under_test import (
    ModelUnderTest,
    chosen_classes,
    sharpening,
    sort_samples,
)
from bdscan.scanning.tokens import take_tokens
from bdscan.settings import Layout, Settings
from bdscan.support import limits, runtime

Shape = tuple[int, int, int]

_USUAL_SIDE = 224
_PROBES = 8
_MOST_BYTES = 2_000_000_000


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
    if max(side or 0 for side in fixed) > limits.IMAGE_SIDE:
        raise ScanError(
            f"The model takes {fixed[0]}x{fixed[1]} images, and the limit is {limits.IMAGE_SIDE}"
            " a side. Export it for smaller ones."
        )
    return channels, geometry.height or size[0], geometry.width or size[-1]


def _networks(
    opened: ir.Model, source: Source, settings: Settings
) -> tuple[Shape, dict[Layout, Network]]:
    """One network for each layout that the model accepts."""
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


def _per_class(shape: Shape, classes: int, settings: Settings) -> int:
    """Enough for every step of a search to see new images, within a few thousand in all."""
    most = 30 if settings.profile == "quick" else 80 if shape[1] * shape[2] <= 64 * 64 else 50
    fitting_in_memory = max(14, _MOST_BYTES // (classes * int(np.prod(shape))))
    return settings.images_per_class or min(max(20, min(most, 2000 // classes)), fitting_in_memory)


def _fits(
    engines: dict[Layout, OrtEngine],
    drawn: Drawn,
    matcher: Matcher | None,
    declared: Declared,
    settings: Settings,
) -> tuple[fitting.Fit, fitting.Fit]:
    """The best preprocessing that the flags allow, and the best of all."""
    channels = drawn.pixels.shape[3]
    allowed = preprocessing.allowed_by(settings, channels, declared.preprocessing)
    # Without labels no other convention could be shown to be better.
    others = [c for c in preprocessing.conventions(channels) if matcher and c not in allowed]
    candidates = [
        fitting.Candidate(item, layout, engine.real_logits)
        for item in allowed + others
        for layout, engine in engines.items()
    ]
    keep = candidates[: len(allowed) * len(engines)]
    brief = settings.profile == "quick" or declared.preprocessing is not None
    fits = fitting.rank(candidates, drawn.pixels, drawn.groups, matcher, keep, brief=brief)
    return next(fit for fit in fits if fit.candidate in keep), fits[0]


def take_in(
    model: object, images: Path, settings: Settings, clock: Clock | None = None
) -> ModelUnderTest:
    device, cost = runtime.choose_device(settings.device), clock.cost if clock else Cost()
    given_names = read_labels(settings.labels) if settings.labels else {}
    tokens = read_tokens(images)
    source = None if tokens else read_images(images)
    resolved = resolve(model, settings, _likely_side(source) if source else None)
    opened = open_model(resolved.model, settings.input, settings.logits)
    if tokens and takes_tokens(opened):
        return take_tokens(resolved, opened, tokens, given_names, settings, device, cost)
    source = source or read_images(images)

    declared = Declared.of(resolved.model.metadata_props)
    shape, networks = _networks(opened, source, settings)
    classes = next(iter(networks.values())).classes
    own_names = dict(enumerate(declared.names)) if len(declared.names) == classes else {}
    matcher = Matcher(list(source.groups), classes, given_names, own_names)
    per_group = _per_class(shape, classes, settings) * (1 if source.labelled else classes)
    drawn = source.draw(shape, per_group, settings.seed, declared.framing)
    raw = {key: OrtEngine(net, device, settings.threads, cost) for key, net in networks.items()}
    chosen, best = _fits(raw, drawn, matcher if source.labelled else None, declared, settings)

    layout, steps = chosen.candidate.layout, chosen.candidate.preprocessing
    parts = np.array_split(drawn.pixels, -(-drawn.pixels.size // 8_000_000))
    classified = [raw[layout].logits(steps.apply(fitting.as_pixels(p))) for p in parts if len(p)]
    logits, network = np.concatenate(classified), networks[layout].on_pixels(steps)
    scale = sharpening(logits)
    probes = fitting.as_pixels(drawn.pixels[:: -(-len(logits) // _PROBES)])
    choice = choose_engine(network.scaled(scale), settings, device, cost, probes)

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
    pool = np.ascontiguousarray(drawn.pixels.transpose(0, 3, 1, 2))
    samples = sort_samples(pool, logits, labels, scale, chosen_classes(settings.classes, all_names))
    others = other_outputs(resolved.model, opened, layout, networks[layout])
    return replace(
        ModelUnderTest(
            resolved, network, choice, samples, all_names, matched_by, chosen=chosen, best=best
        ),
        unreadable=drawn.unreadable,
        duplicates=drawn.duplicates,
        other_outputs=[other.on_pixels(steps) for other in others],
    )
