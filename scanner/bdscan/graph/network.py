"""A classifier in the one form that engines run."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import onnx_ir as ir

from bdscan.errors import ScanError
from bdscan.graph import edit, image_input, logits, plain
from bdscan.graph.batch import free_batch
from bdscan.graph.float_view import float_view
from bdscan.graph.interface import Interface
from bdscan.graph.opset import lower_opset
from bdscan.graph.other_inputs import keep_image_input
from bdscan.graph.outputs import Head
from bdscan.graph.settle import settle
from bdscan.graph.trace import run, test_images, trace
from bdscan.graph.unbatched import lacks_batch_axis, with_batch_axis
from bdscan.images.preprocessing import Preprocessing
from bdscan.settings import Layout
from bdscan.support import runtime


@dataclass(frozen=True)
class Network:
    """A traced graph from one float32 batch to logits [N, classes]."""

    model: ir.Model
    classes: int
    fixed_batch: int | None = None
    """The only batch size that the graph takes, where it could not be freed."""
    rounded: ir.Model | None = None
    """The model as it really runs, where `model` is a float view of it."""
    interface: Interface | None = None
    """How to ask the file that it came from for the same scores."""

    @property
    def input_shape(self) -> tuple[int, ...]:
        return tuple(edit.dims(self.model.graph.inputs[0])[1:])

    def on_pixels(self, preprocessing: Preprocessing) -> "Network":
        """The same classifier for pixels in 0..1, so that norms mean the same for every model."""
        rounded = self.rounded and _preprocessed(self.rounded, preprocessing)
        interface = self.interface and self.interface.after(preprocessing.apply)
        model = _preprocessed(self.model, preprocessing)
        return replace(self, model=model, rounded=rounded, interface=interface)

    def scaled(self, factor: float) -> "Network":
        """The same classifier with its logits multiplied by `factor`."""
        rounded = self.rounded and _scaled(self.rounded, factor)
        return replace(self, model=_scaled(self.model, factor), rounded=rounded)


def _scaled(model: ir.Model, factor: float) -> ir.Model:
    model = model.clone()
    old = model.graph.outputs[0]
    new = edit.Builder(model.graph)("Mul", old, factor)
    new.type, new.shape = old.type, old.shape
    edit.set_outputs(model, [new])
    return model


def _preprocessed(model: ir.Model, preprocessing: Preprocessing) -> ir.Model:
    model = model.clone()
    old = model.graph.inputs[0]
    pixels = ir.val(edit.fresh("pixels"), old.dtype, old.shape)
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
    model: ir.Model,
    input_name: str | None = None,
    logits_name: str | None = None,
    input_values: Sequence[str] | None = None,
) -> ir.Model:
    """A loaded graph from its image input to its scores."""
    model, given = model.clone(), tuple(input_values or ())
    edit.forget_types(model.graph)
    output, heads = logits.keep_logits(model, logits_name, input_name)
    fixed = keep_image_input(model, input_name, given)
    name, batched = str(model.graph.inputs[0].name), not lacks_batch_axis(model)
    model = model if batched else with_batch_axis(model)
    batch = (image_input.declared_shape(model.graph.inputs[0]) or [None])[0]
    notes, doubts = tuple(fixed.notes), tuple(fixed.doubts)
    Interface(name, batch, batched, output, heads, fixed.values, given, notes, doubts).attach(model)
    return model


def other_outputs(
    model: ir.Model, opened: ir.Model, layout: Layout, network: Network
) -> Iterator[Network]:
    """The model's further outputs that name a class, and do not merely present its logits."""
    (channels, height, width), interface = network.input_shape, Interface.of(opened)
    for name in logits.rivals_of(model, interface.output):
        with contextlib.suppress(ScanError):
            other = open_model(model, None, name, interface.given)
            other_network = prepare(other, layout, (channels, height, width), network.classes)
            if other_network.classes == network.classes:
                yield other_network


def _blame(opened: ir.Model, shape: tuple[int, int, int], error: Exception) -> str:
    """The size is at fault only if the model opens, and leaves its size open."""
    try:
        runtime.open_session(opened, threads=1, optimise=False)
    except Exception as refusal:
        return f"onnxruntime cannot open the model ({plain.complaint(refusal)}). Export it again."
    (channels, height, width), cause = shape, plain.complaint(error)
    if None not in image_input.declared_shape(opened.graph.inputs[0])[1:]:
        return f"onnxruntime cannot run the model on its declared input ({cause}). Export it again."
    return (
        f"The model does not say what images it takes, and fails on {height}x{width} with"
        f" {channels} channel(s) ({cause}). Give their --size and --layout."
    )


def prepare(
    opened: ir.Model, layout: Layout, shape: tuple[int, int, int], labels: int | None = None
) -> Network:
    """Fit an opened model to images of `shape`: channels, height and width.

    With `labels`, an output of class numbers counts as scores for that many classes.
    """
    model, interface = opened.clone(), Interface.of(opened)
    try:
        return finish(model, interface.after(image_input.take_nchw(model, layout, shape)), labels)
    except ScanError:
        raise
    except Exception as error:
        raise ScanError(_blame(opened, shape, error)) from error


def finish(model: ir.Model, interface: Interface, labels: int | None = None) -> Network:
    """From a model with one float input. If it does not run, the error is onnxruntime's own."""
    native = interface.batch or 1
    [[sample]] = run(model, [test_images(model, native)])
    if not isinstance(sample, np.ndarray):
        raise logits.NoScores(
            "The output is no tensor. Name the scores with --logits.", "no tensor"
        )
    if labels and sample.dtype.kind in "iu" and sample.size == native:
        sample = logits.from_labels(model, labels, native)
        interface = replace(interface, heads=(Head(interface.output, decides=True),))
    if native == 1 and sample.ndim == 1:
        sample = sample[None, :, None]  # a Squeeze took the batch axis too
    classes, floor = logits.as_matrix(model, sample, native)
    try:
        freed = free_batch(model, native)
        model, sizes = (freed, [2, 3]) if freed else (model, [native])
        trace(model, sizes)
        while settle(model):
            trace(model, sizes)
        if view := float_view(model):
            trace(view, sizes)
    except Exception as error:
        raise ScanError(
            f"The model runs, but bdscan cannot rewrite it ({plain.complaint(error)}). Export it"
            " with opset 18, and without control flow or sequences."
        ) from error
    fixed_batch, interface = None if freed else native, replace(interface, floor=floor)
    return Network(lower_opset(view or model), classes, fixed_batch, view and model, interface)
