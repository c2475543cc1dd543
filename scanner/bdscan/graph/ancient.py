"""Write a model of opset 1 to 6 in opset 7, the oldest that onnxruntime supports."""

import contextlib

import numpy as np
import onnx_ir as ir

from bdscan.graph import edit

OLDEST = 7
_BROADCASTING = {"Add", "Sub", "Mul", "Div", "Pow", "And", "Or", "Xor", "Equal", "Greater", "Less"}
# They are hints, or say what opset 7 does anyway.
_OBSOLETE = ("consumed_inputs", "broadcast")


def _aligned(emit: edit.Builder, x: ir.Value, y: ir.Value, axis: int) -> ir.Value:
    """`y` with axes of length 1 at its end, so that it begins at `axis` of `x`."""
    rank_of_x, rank_of_y = (emit("Shape", emit("Shape", value)) for value in (x, y))
    ones = emit("Sub", emit("Sub", rank_of_x, rank_of_y), [axis])
    filler = emit("Tile", [1], ones)
    return emit("Reshape", y, emit("Concat", emit("Shape", y), filler, axis=0))


def _upgrade(node: ir.Node, emit: edit.Builder, opset: int) -> None:
    attributes, op_type = node.attributes, node.op_type
    if op_type in _BROADCASTING and "axis" in attributes:
        axis = attributes.pop("axis").as_int()
        if edit.attribute(node, "broadcast"):
            x, y = edit.operand(node, 0), edit.operand(node, 1)
            node.replace_input_with(1, _aligned(emit, x, y, axis))
    elif op_type == "PRelu":
        slope = edit.constant(node.inputs[1])
        if slope is not None and slope.ndim == 1 and slope.size > 1:  # one a channel
            x, y = edit.operand(node, 0), edit.operand(node, 1)
            node.replace_input_with(1, _aligned(emit, x, y, 1))
    elif op_type == "Reshape" and "shape" in attributes:
        node.resize_inputs(2)
        node.replace_input_with(1, emit.constant(np.array(attributes.pop("shape").as_ints())))
    elif op_type == "Concat" and opset < 4 and "axis" not in attributes:
        attributes["axis"] = ir.AttrInt64("axis", 1)
    elif op_type == "Pad" and "paddings" in attributes:
        attributes["pads"] = ir.AttrInt64s("pads", attributes.pop("paddings").as_ints())
    elif op_type == "Cast" and isinstance(name := edit.attribute(node, "to"), str):
        with contextlib.suppress(KeyError):
            attributes["to"] = ir.AttrInt64("to", ir.DataType[name.upper()])
    elif op_type == "Upsample" and "height_scale" in attributes:
        scales = [attributes.pop(f"{side}_scale").as_float() for side in ("height", "width")]
        attributes["scales"] = ir.AttrFloat32s("scales", [1.0, 1.0, *scales])
    for name in _OBSOLETE:
        attributes.pop(name, None)


def upgrade(model: ir.Model) -> None:
    if (opset := model.opset_imports.get("", OLDEST)) >= OLDEST:
        return
    for node in list(model.graph):
        if not node.domain:
            _upgrade(node, edit.Builder(model.graph, node), opset)
    model.opset_imports[""] = OLDEST
