"""A classifier in the one form that engines run."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import onnx_ir as ir

from bdscan.errors import ScanError, first_line
from bdscan.graph import edit, image_input, logits
from bdscan.graph.batch import free_batch
from bdscan.graph.float_view import float_view
from bdscan.graph.opset import lower_opset
from bdscan.graph.trace import run, test_images, trace
from bdscan.images.preprocessing import Preprocessing
from bdscan.settings import Layout


@dataclass(frozen=True)
class Network:
    """A traced graph from one float32 batch to logits [N, classes]."""

    model: ir.Model
    classes: int
    fixed_batch: int | None = None
    """The only batch size that the graph takes, where it could not be freed."""
    rounded: ir.Model | None = None
    """The model as it really runs, where `model` is a float view of it."""

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(edit.dims(self.model.graph.inputs[0])[1:])

    def on_pixels(self, preprocessing: Preprocessing) -> "Network":
        """The same classifier for pixels in 0..1, so that norms mean the same for every model."""
        rounded = self.rounded and _preprocessed(self.rounded, preprocessing)
        return replace(self, model=_preprocessed(self.model, preprocessing), rounded=rounded)

    def scaled(self, factor: float) -> "Network":
        """The same classifier with its logits multiplied by `factor`."""
        model = self.model.clone()
        old = model.graph.outputs[0]
        new = edit.Builder(model.graph)("Mul", old, factor)
        new.type, new.shape = old.type, old.shape
        edit.set_outputs(model, [new])
        return replace(self, model=model)


def _preprocessed(model: ir.Model, preprocessing: Preprocessing) -> ir.Model:
    model = model.clone()
    old = model.graph.inputs[0]
    pixels = ir.val("bdscan_pixels", old.dtype, old.shape)
    emit = edit.at_start(model.graph)
    scale, shift = preprocessing.affine(edit.dims(old)[1])
    steps = [emit("Mul", pixels, scale)]
    steps.append(emit("Add", steps[-1], shift))
    if preprocessing.channel_order == "bgr":
        steps.append(emit("Slice", steps[-1], [-1], [np.iinfo(np.int64).min], [1], [-1]))
    for value in steps:
        value.type, value.shape = old.type, old.shape
    edit.feed(model.graph, old, pixels, steps[-1])
    return model


def open_model(
    model: ir.Model, input_name: str | None = None, logits_name: str | None = None
) -> ir.Model:
    """A loaded graph from its image input to its scores."""
    model = model.clone()
    edit.forget_types(model.graph)
    logits.keep_logits(model, logits_name, input_name)
    image_input.keep_image_input(model, input_name)
    return model


def other_outputs(
    model: ir.Model, opened: ir.Model, layout: Layout, network: Network
) -> Iterator[Network]:
    """The model's further outputs that name a class, and do not merely present its logits."""
    channels, height, width = network.input_shape
    for name in logits.rivals_of(model, opened):
        with contextlib.suppress(ScanError):
            other = open_model(model, None, name)
            other_network = prepare(other, layout, (channels, height, width), network.classes)
            if other_network.classes == network.classes:
                yield other_network


def prepare(
    opened: ir.Model, layout: Layout, shape: tuple[int, int, int], labels: int | None = None
) -> Network:
    """Fit an opened model to images of `shape`: channels, height and width.

    With `labels`, an output of class numbers counts as scores for that many classes.
    """
    try:
        model = opened.clone()
        native = image_input.declared_shape(model.graph.inputs[0])[0] or 1
        image_input.take_nchw(model, layout, shape)
        return finish(model, native, labels)
    except ScanError:
        raise
    except Exception as error:
        channels, height, width = shape
        raise ScanError(
            f"onnxruntime cannot run the model on {height}x{width} images with {channels}"
            f" channel(s): {first_line(error)} Check --size and --layout, or export it again."
        ) from error


def finish(model: ir.Model, native: int, labels: int | None = None) -> Network:
    """From a model with one float input, which runs on batches of `native`."""
    [[sample]] = run(model, [test_images(model, native)])
    if labels and sample.dtype.kind in "iu" and sample.size == native:
        sample = logits.from_labels(model, labels, native)
    if native == 1 and sample.ndim == 1:
        sample = sample[None, :, None]  # a Squeeze took the batch axis too
    classes = logits.as_matrix(model, sample, native)
    freed = free_batch(model, native)
    model, sizes = (freed, [2, 3]) if freed else (model, [native])
    trace(model, sizes)
    view = float_view(model)
    if view:
        trace(view, sizes)
    return Network(lower_opset(view or model), classes, None if freed else native, view and model)
