"""Take out of a traced graph the choices that are already made when it is served.

Training leaves them behind: an If or a Where on `training`, and random numbers that decide nothing,
as in TensorFlow's `floor(keep_prob + uniform)` with a `keep_prob` of 1.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from bdscan.graph import edit

Bounds = tuple[NDArray[Any], NDArray[Any]]

# Each is monotonic in each operand, so its extremes are at the corners.
_MONOTONIC: dict[str, Callable[..., Any]] = {
    "Identity": lambda x: x,
    "Add": np.add,
    "Sub": np.subtract,
    "Mul": np.multiply,
    "Floor": np.floor,
    "Ceil": np.ceil,
    "Not": np.logical_not,
    "Less": np.less,
    "LessOrEqual": np.less_equal,
    "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal,
}


def _inline(node: ir.Node, graph: ir.Graph, taken: bool) -> None:
    body = node.attributes["then_branch" if taken else "else_branch"].as_graph()
    results, moved, emit = list(body.outputs), list(body), edit.Builder(graph, node)
    body.outputs.clear()
    for value in list(body.initializers.values()):
        del body.initializers[str(value.name)]
        value.name = edit.fresh("inlined")
        graph.register_initializer(value)
    body.remove(moved)
    for inner in moved:
        inner.name = edit.fresh("inlined")
        for value in inner.outputs:
            value.name = value.name and edit.fresh("inlined")
    graph.insert_before(node, moved)
    for old, new in zip(node.outputs, results, strict=True):
        edit.stand_in(old, emit("Identity", new))


def _bounds(node: ir.Node, known: dict[ir.Value | None, Bounds]) -> Bounds | None:
    """Of a random output. They are doubles, as a sum may round up to its open end in float32."""
    if node.op_type in ("RandomUniform", "RandomUniformLike"):
        low, high = edit.attribute(node, "low", 0.0), edit.attribute(node, "high", 1.0)
        return np.array(low, float), np.array(
            np.nextafter(np.float32(high), np.float32(low)), float
        )
    if node.op_type not in _MONOTONIC or not any(value in known for value in node.inputs):
        return None
    operands = []
    for value in node.inputs:
        if value in known:
            operands.append(known[value])
        elif (fixed := edit.constant(value)) is not None and fixed.size == 1:
            operands.append((fixed.reshape(()).astype(float),) * 2)
        else:
            return None
    corners = np.array(
        [_MONOTONIC[node.op_type](*at) for at in itertools.product(*operands)], float
    )
    return corners.min(), corners.max()


def _filled(emit: edit.Builder, like: ir.Value, number: NDArray[Any], image: ir.Value) -> ir.Value:
    """The number in the shape of `like`, whose open lengths all follow the batch."""
    assert like.dtype is not None
    batch = emit("Shape", image, end=1)
    lengths = [batch if length < 0 else [length] for length in edit.dims(like)]
    shape = emit("Concat", np.zeros(0, np.int64), *lengths, axis=0)
    return emit("Expand", np.asarray(number).astype(like.dtype.numpy()), shape)


def _chosen(node: ir.Node, known: dict[ir.Value | None, Bounds]) -> bool | None:
    """The value of an If's or a Where's condition, if it has but one."""
    if (fixed := edit.constant(condition := node.inputs[0])) is None and condition in known:
        fixed = np.array(known[condition])
    return None if fixed is None or fixed.any() != fixed.all() else bool(fixed.all())


def _whole_pads(node: ir.Node, emit: edit.Builder) -> None:
    """onnxruntime's transpose optimiser breaks a Pad with `axes`."""
    pads, axes = edit.constant(node.inputs[1]), edit.constant(node.inputs[3])
    if pads is not None and axes is not None:
        whole = np.zeros((2, len(edit.dims(node.outputs[0]))), np.int64)
        whole[:, axes] = pads.reshape(2, -1)
        node.replace_input_with(1, emit.constant(whole.ravel()))
        node.resize_inputs(3)


def settle(model: ir.Model) -> bool:
    """Whether the graph has changed so that it must be traced again."""
    graph, changed = model.graph, False
    known: dict[ir.Value | None, Bounds] = {}
    for node in list(graph):
        emit, y = edit.Builder(graph, node), node.outputs[0]
        if node.domain:
            continue
        if node.op_type == "Pad" and edit.optional(node, 3) is not None:
            _whole_pads(node, emit)
        elif node.op_type == "If" and (taken := _chosen(node, known)) is not None:
            _inline(node, graph, taken)
            edit.prune(model)
            return True
        elif node.op_type == "Where" and (taken := _chosen(node, known)) is not None:
            kept = edit.operand(node, 1 if taken else 2)
            if kept.shape is not None and edit.dims(kept) == edit.dims(y):
                edit.stand_in(y, emit("Identity", kept))
                changed = True
        elif (bounds := _bounds(node, known)) is not None:
            known[y] = bounds
            if bounds[0] == bounds[1] and y.shape is not None and not y.shape.has_unknown_dim():
                edit.replace(y, _filled(emit, y, bounds[0], graph.inputs[0]))
                changed = True
    edit.prune(model)
    return changed
