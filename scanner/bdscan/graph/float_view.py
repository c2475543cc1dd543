"""Rewrite a quantised or half-precision model in float32, without its rounding.

Rounding has no gradient. Searches run on this view, which is a straight-through estimate in
both directions, and a trigger's success is measured on the real model.
"""

from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from bdscan.graph import edit, integer

_GRIDS = ("QuantizeLinear", "DequantizeLinear")
_OTHER_FLOATS = (ir.DataType.FLOAT16, ir.DataType.BFLOAT16, ir.DataType.DOUBLE)


def _grid(node: ir.Node) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """The scale and zero point of a (de)quantising node, shaped to broadcast against its input."""
    scale, zero = edit.constant(node.inputs[1]), edit.constant(edit.optional(node, 2))
    if scale is None or scale.ndim > 1 or edit.attribute(node, "block_size"):
        return None
    if zero is None:
        zero = np.zeros_like(scale, np.uint8)
    shape: tuple[int, ...] = ()
    if scale.size > 1:
        rank = len(edit.dims(edit.operand(node, 0)))
        shape = (-1, *[1] * (rank - 1 - edit.attribute(node, "axis", 1) % rank))
    return scale.reshape(shape).astype(np.float32), zero.reshape(shape)


def _unround(node: ir.Node, emit: edit.Builder) -> None:
    x, y = edit.operand(node, 0), node.outputs[0]
    grid = _grid(node)
    if grid is None:
        return
    scale, zero = grid[0], grid[1].astype(np.float32)
    if node.op_type == "DequantizeLinear":
        real = emit("Cast", x, to=ir.DataType.FLOAT)
        edit.replace(y, emit("Mul", emit("Sub", real, zero), scale))
        return
    limits = y.dtype or ir.DataType.from_numpy(grid[1].dtype)
    low, high = float(limits.min), float(limits.max)
    for reader in y.consumers():
        undoes = reader.op_type == "DequantizeLinear" and scale.size == 1
        if undoes and (other := _grid(reader)) and all(map(np.array_equal, grid, other)):
            bounds = [np.asarray((end - zero) * scale, np.float32) for end in (low, high)]
            edit.replace(reader.outputs[0], emit("Clip", x, *bounds))
    edit.replace(y, emit("Clip", emit("Add", emit("Div", x, scale), zero), low, high))


def _is_reduced(node: ir.Node) -> bool:
    rounds = node.op_type in _GRIDS or integer.TABLE.covers(node)
    return rounds or any(value.dtype in _OTHER_FLOATS for value in node.outputs)


def _constants_to_float(graph: ir.Graph, types: tuple[ir.DataType, ...]) -> None:
    for value in list(graph.initializers.values()):
        if value.dtype in types and (array := edit.constant(value)) is not None:
            edit.replace(value, edit.Builder(graph).constant(array.astype(np.float32)))


def float_view(model: ir.Model) -> ir.Model | None:
    """The view of a traced model, or None where the model is its own."""
    if not any(map(_is_reduced, model.graph)):
        return None
    view = model.clone()
    graph = view.graph
    integer.TABLE.apply(view)
    _constants_to_float(graph, _OTHER_FLOATS)
    for node in list(graph):
        if node.op_type in _GRIDS:
            _unround(node, edit.Builder(graph, node))
        elif node.op_type == "Cast" and edit.attribute(node, "to") in _OTHER_FLOATS:
            node.attributes["to"] = ir.AttrInt64("to", ir.DataType.FLOAT)
        elif node.op_type == "ConstantOfShape" and node.outputs[0].dtype in _OTHER_FLOATS:
            fill = edit.attribute(node, "value").numpy().astype(np.float32)
            node.attributes["value"] = ir.AttrTensor("value", ir.tensor(fill))
    edit.prune(view)
    _constants_to_float(graph, (ir.DataType.INT8, ir.DataType.UINT8))  # a Pad's filler, say
    return view
