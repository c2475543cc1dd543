"""Bring a model and its images together: shape, preprocessing, labels and accuracy."""

from dataclasses import dataclass, field

import numpy as np

from bdscan.engines.base import Cost, Stamped
from bdscan.engines.choose import Choice, choose_engine
from bdscan.engines.ort import OrtEngine
from bdscan.graph.embedding import takes_tokens
from bdscan.graph.network import Network, open_model, other_outputs
from bdscan.graph.own_scaling import own_scaling
from bdscan.images import fitting, preprocessing
from bdscan.images.declared import Declared
from bdscan.images.matching import Matcher
from bdscan.images.naming import name_outputs
from bdscan.images.read import Images, Inputs, open_inputs
from bdscan.images.source import Drawn, Source
from bdscan.images.trials import Candidate, Trials, as_pixels, is_large
from bdscan.models.resolve import resolve
from bdscan.scanning.clock import Clock
from bdscan.scanning.model_under_test import (
    ModelUnderTest,
    chosen_classes,
    sharpening,
    sort_samples,
)
from bdscan.scanning.shapes import Shape, networks_for
from bdscan.scanning.tokens import take_tokens
from bdscan.settings import Layout, Settings
from bdscan.support import runtime
from bdscan.support.arrays import Bytes, Floats, Ints

_MOST_BYTES = 2_000_000_000


@dataclass
class _Bare:
    """The model without preprocessing, in each layout. A session opens on its first use."""

    networks: dict[Layout, Network]
    device: str
    threads: int | None
    cost: Cost
    engines: dict[Layout, OrtEngine] = field(init=False)

    def __post_init__(self) -> None:
        self.engines = {
            layout: OrtEngine(network, self.device, self.threads, self.cost, bounded=False)
            for layout, network in self.networks.items()
        }

    def slopes(self, layout: Layout, x: Floats, labels: Ints) -> Floats | None:
        try:
            return self.engines[layout].gradient(Stamped.of(np.ascontiguousarray(x)), labels)[1]
        except Exception:  # the choice of an engine meets the same fault, and reports it
            return None


def _draw(
    source: Source, shape: Shape, classes: int, declared: Declared, settings: Settings
) -> Drawn:
    """Enough for every step of a search to see new images, within a few thousand in all."""
    most = 30 if settings.profile == "quick" else 50 if is_large(*shape[1:]) else 80
    in_memory = max(14, _MOST_BYTES // (classes * int(np.prod(shape))))
    per_class = settings.images_per_class or min(max(20, min(most, 2000 // classes)), in_memory)
    framing = declared.framing.turned_to(settings.resize)
    return source.draw(
        shape, per_class * (1 if source.labelled else classes), settings.seed, framing
    )


def _engine(network: Network, pixels: Bytes, bare: _Bare, settings: Settings) -> Choice:
    count = 4 if is_large(*pixels.shape[1:3]) else 8
    probes = as_pixels(pixels[:: -(-len(pixels) // count)])
    return choose_engine(network, settings, bare.device, bare.cost, probes)


def _notes(declared: Declared, chosen: Candidate, settings: Settings) -> list[str]:
    notes = []
    if declared.unfollowed:
        notes.append(
            f"The preprocessing in {declared.origin or 'the config'} could not be followed:"
            f" {declared.unfollowed}. Pass images that are preprocessed up to the mean and std."
        )
    if chosen.framing.resize != "crop" and not (declared.crop or settings.resize):
        notes.append(
            f"The model does clearly better with --resize {chosen.framing.resize} than with"
            " cropped pictures, so that was used."
        )
    return notes


def take_in(
    model: object, images: Images | Inputs, settings: Settings, clock: Clock | None = None
) -> ModelUnderTest:
    device, cost = runtime.choose_device(settings.device), clock.cost if clock else Cost()
    inputs = open_inputs(images, settings.labels)
    resolved = resolve(model, settings, inputs.likely_side)
    opened = open_model(resolved.model, settings.input, settings.logits, settings.input_values)
    if inputs.tokens and takes_tokens(opened):
        return take_tokens(resolved, opened, inputs.tokens, inputs.names, settings, device, cost)

    source = inputs.source
    declared = Declared.of(resolved.model.metadata_props)
    shape, networks = networks_for(opened, source, declared, settings)
    classes = next(iter(networks.values())).classes
    matcher = Matcher(list(source.groups), classes, inputs.names, dict(enumerate(declared.names)))
    drawn = _draw(source, shape, classes, declared, settings)

    bare = _Bare(networks, device, settings.threads, cost)
    predictors = {layout: engine.logits for layout, engine in bare.engines.items()}
    trials = Trials(drawn, predictors, matcher if source.labelled else None)
    scalings = {layout: own_scaling(network) for layout, network in networks.items()}
    chosen, best = fitting.choose(trials, declared, settings, bare.slopes, scalings)
    used = chosen.candidate

    logits = trials.logits(used, trials.everything)
    named = name_outputs(source, matcher, drawn.groups, logits.argmax(1))
    pixels = drawn.all_framed(used.framing)
    pool, scale = np.ascontiguousarray(pixels.transpose(0, 3, 1, 2)), sharpening(logits)
    asked = chosen_classes(settings.classes, named.names)

    network = networks[used.layout].on_pixels(used.preprocessing)
    others = other_outputs(resolved.model, opened, used.layout, networks[used.layout])
    followed = declared.preprocessing and not preprocessing.is_given(settings)
    return ModelUnderTest(
        resolved,
        network,
        _engine(network.scaled(scale), pixels, bare, settings),
        sort_samples(pool, logits, named.labels, scale, asked),
        named.names,
        named.method,
        unreadable=drawn.unreadable,
        duplicates=drawn.duplicates,
        chosen=chosen,
        best=best,
        other_outputs=[other.on_pixels(used.preprocessing) for other in others],
        notes=(*source.notes, *named.notes, *_notes(declared, used, settings)),
        background=named.background,
        declared_in=(declared.origin or "the model's config") if followed else None,
    )
