"""Rewrites that leave every output of a graph as it is, and shorten its backward pass.

onnxruntime makes some of them itself, but not once a backward pass reads the values in between.
"""

import numpy as np
import onnx_ir as ir

from bdscan.gradient.padding import without_axes
from bdscan.graph import edit


def _feeds_only(node: ir.Node) -> ir.Node | None:
    """The node that gives this one its first input, if nothing else reads that."""
    x = node.inputs[0] if node.inputs and not node.domain else None
    if x is None or x.is_graph_output() or len(x.uses()) > 1:
        return None
    source = x.producer()
    return source if source and not source.domain else None


def _bounds(node: ir.Node) -> tuple[float, float] | None:
    """Of a Relu or a Clip on floats, where they are constant and in order."""
    if node.outputs[0].dtype != ir.DataType.FLOAT:
        return None
    if node.op_type == "Relu":
        return 0.0, np.inf
    low, high = (edit.constant(edit.optional(node, index)) for index in (1, 2))
    return None if low is None or high is None or not low <= high else (low.item(), high.item())


def _clip_once(source: ir.Node, node: ir.Node, emit: edit.Builder) -> None:
    """A quantised model's float view clips each layer twice, and only the first fuses with it."""
    if (first := _bounds(source)) and (second := _bounds(node)):
        low, high = np.clip(first, *second).tolist()
        edit.stand_in(node.outputs[0], emit("Clip", source.inputs[0], low, high))


def _pool_first(source: ir.Node, node: ir.Node, emit: edit.Builder) -> None:
    """The Relu's mask then has a quarter of the values."""
    if len(node.outputs) == 1:
        pooled, y = emit("MaxPool", source.inputs[0], **node.attributes), node.outputs[0]
        pooled.type, pooled.shape = y.type, y.shape
        edit.stand_in(y, emit("Relu", pooled))


def _pad_inside(source: ir.Node, node: ir.Node, emit: edit.Builder) -> None:
    """Keras pads before each strided Conv, and the gradient of a Pad is a slow copy."""
    if edit.optional(source, 3) is not None:  # its axes or pads are not constant
        return
    pads, *fill = (edit.constant(value) for value in source.inputs[1:] if value is not None)
    zeros = all(value is not None and not value.any() for value in fill)
    if pads is None or not zeros or edit.attribute(source, "mode", "constant") != "constant":
        return
    pads = pads.reshape(2, -1)
    explicit = edit.attribute(node, "auto_pad", "NOTSET") in ("NOTSET", "VALID")
    if explicit and not pads[:, :2].any() and (pads >= 0).all():
        total = pads[:, 2:].ravel() + np.array(edit.attribute(node, "pads", 0))
        node.attributes.pop("auto_pad", None)
        node.attributes["pads"] = ir.AttrInt64s("pads", total.tolist())
        node.replace_input_with(0, source.inputs[0])


_REWRITES = {
    ("Clip", "Clip"): _clip_once,
    ("Relu", "Clip"): _clip_once,
    ("Relu", "MaxPool"): _pool_first,
    ("Pad", "Conv"): _pad_inside,
}


def shortened(model: ir.Model, *, forward_only: bool = False) -> ir.Model:
    """A copy of a traced model."""
    model = without_axes(model).clone()
    for node in list(model.graph):
        source = _feeds_only(node)
        rewrite = source and _REWRITES.get((source.op_type, node.op_type))
        if source and rewrite and (rewrite is _clip_once or not forward_only):
            rewrite(source, node, edit.Builder(model.graph, node))
    edit.prune(model)
    return model
