"""Take a model in with no images: guess its input, and synthesise some."""

import numpy as np
import onnx_ir as ir

from bdscan.engines.base import Cost, unpacked
from bdscan.engines.choose import choose_engine
from bdscan.engines.ort import OrtEngine
from bdscan.errors import ScanError
from bdscan.graph import edit
from bdscan.graph.embedding import takes_tokens
from bdscan.graph.image_input import geometries
from bdscan.graph.network import Network, open_model, other_outputs
from bdscan.images import preprocessing
from bdscan.images.declared import Declared
from bdscan.images.labels import read_labels
from bdscan.images.matching import Matcher, without_synset
from bdscan.images.trials import Candidate, Fit
from bdscan.models.delivery import Resolved
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.scanning.shapes import first_that_runs
from bdscan.search.samples import Samples
from bdscan.settings import Layout, Settings
from bdscan.support import runtime
from bdscan.triage import input_range, synthetic
from bdscan.triage.measure import Effort

_SMALL_SIDES, _LARGE_SIDES = (32, 28, 64), (224, 128, 96, 256, 299)
# A network for large images leaves a feature map no wider than this of 224 pixels.
_WIDEST_LAST_MAP = 14


def _last_map(network: Network) -> int:
    maps = [edit.dims(node.outputs[0]) for node in network.model.graph if node.op_type == "Conv"]
    return min((shape[-1] for shape in maps if shape[-1] > 1), default=_LARGE_SIDES[0])


def _network(
    opened: ir.Model, declared: Declared, settings: Settings
) -> tuple[Layout, Network, list[str]]:
    def first(sizes: list[tuple[int, ...]]) -> tuple[Layout, Network]:
        likely = declared.channels or 3
        guesses = [(depth, size[0], size[-1]) for size in sizes for depth in (likely, 4 - likely)]
        return next(iter(first_that_runs(opened, guesses, settings)[1].items()))

    geometry, stated = geometries(opened, settings.layout)[0], settings.size or declared.size
    if stated or (geometry.height and geometry.width):
        return *first([stated or (_LARGE_SIDES[0],)]), []
    layout, network = first([(side,) for side in _LARGE_SIDES + _SMALL_SIDES])
    if _last_map(network) > _WIDEST_LAST_MAP:
        layout, network = first([(side,) for side in _SMALL_SIDES + _LARGE_SIDES])
    _, height, width = network.input_shape
    return layout, network, [f"The image size, {height}x{width}, is a guess. Give --size."]


def _names(classes: int, declared: Declared, settings: Settings) -> list[str]:
    given = read_labels(settings.labels) if settings.labels else {}
    matcher = Matcher([""], classes, given, dict(enumerate(declared.names)))
    names = matcher.names_for(np.zeros(0, np.int64))
    return [without_synset(names.get(label, str(label))) for label in range(classes)]


def take_in(resolved: Resolved, settings: Settings, cost: Cost) -> ModelUnderTest:
    """Its samples are synthesised, labelled by the model, and of no class's own."""
    device = runtime.choose_device(settings.device)
    opened = open_model(resolved.model, settings.input, settings.logits, settings.input_values)
    if takes_tokens(opened):
        raise ScanError("The model takes tokens, which cannot be synthesised. Give --images.")
    declared = Declared.of(resolved.model.metadata_props)
    layout, network, notes = _network(opened, declared, settings)
    names, shape = _names(network.classes, declared, settings), network.input_shape

    effort = Effort.at(shape)
    pool = synthetic.images(effort.drawn, shape, np.random.default_rng(settings.seed))
    pixels, given = unpacked(pool), preprocessing.is_given(settings)
    if given or declared.preprocessing:
        [used] = preprocessing.allowed_by(settings, shape[0], declared.preprocessing)
    else:
        bare = OrtEngine(network, device, settings.threads, cost, bounded=False)
        used = input_range.likeliest(bare.logits, pixels[: effort.drawn * 3 // 8])
        used = used.flipped() if settings.channel_order == "bgr" and shape[0] > 1 else used
        notes.append(
            f"The input range, {used.name}, is a guess. Give --pixel-max, --mean and --std."
        )

    on_pixels = network.on_pixels(used)
    choice = choose_engine(on_pixels, settings, device, cost, pixels[: effort.drawn // 8])
    logits = choice.engine.logits(pixels)
    others = other_outputs(resolved.model, opened, layout, network)
    followed = declared.preprocessing and not given
    return ModelUnderTest(
        resolved,
        on_pixels,
        choice,
        Samples(pool, logits, logits.argmax(1), {}, {}),
        names,
        "unlabelled",
        chosen=Fit(Candidate(used, layout), None, 0.0),
        other_outputs=[other.on_pixels(used) for other in others],
        notes=tuple(notes),
        declared_in=(declared.origin or "the model's config") if followed else None,
    )
