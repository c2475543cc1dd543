"""Operators that select, repeat or interpolate values along axes."""

import numpy as np
import onnx_ir as ir

from bdscan.gradient.padding import on_every_axis
from bdscan.gradient.table import NoGradient, Step, rule
from bdscan.graph import edit
from bdscan.graph.edit import dims
from bdscan.support import runtime
from bdscan.support.arrays import Floats, Ints

# On the last axis Gather copies value by value. Up to this length a product is faster.
_SHORT = 256


def _length(s: Step, axis: int) -> int:
    if dims(s.x)[axis] == -1:
        raise NoGradient(s.node, "along the batch")
    return dims(s.x)[axis]


def _times(s: Step, g: ir.Value, axis: int, matrix: Floats) -> ir.Value:
    """Multiply one axis of `g` by a matrix [outputs, inputs]."""
    perm = list(range(len(dims(s.x))))
    perm[axis], perm[-1] = perm[-1], perm[axis]
    product = s.emit("MatMul", s.emit("Transpose", g, perm=perm), matrix.astype(np.float32))
    return s.emit("Transpose", product, perm=perm)


def _pad_axis(s: Step, g: ir.Value, axis: int, before: int, after: int) -> ir.Value:
    pads = on_every_axis([before, after], [axis], len(dims(s.x)))
    return s.emit("Pad", g, pads) if before or after else g


def _put_back(s: Step, g: ir.Value, axis: int, taken: Ints) -> ir.Value:
    """Undo `x.take(taken, axis)`."""
    length = _length(s, axis)
    if len(taken) and (np.diff(taken) == 1).all():
        return _pad_axis(s, g, axis, int(taken[0]), length - 1 - int(taken[-1]))
    if axis in (-1, len(dims(s.x)) - 1) and axis and length <= _SHORT:
        return s.emit("MatMul", g, (taken[:, None] == np.arange(length)).astype(np.float32))
    if len(set(taken.tolist())) < len(taken):
        return _times(s, g, axis, taken[:, None] == np.arange(length))
    # Positions that were not taken read an added row of zeros.
    origin = np.full(length, len(taken))
    origin[taken] = np.arange(len(taken))
    return s.emit("Gather", _pad_axis(s, g, axis, 0, 1), origin, axis=axis)


@rule("Slice")
def _slice(s: Step) -> ir.Value:
    g, starts = s.g, s.constant(1)
    axes, steps = s.constant(3, range(len(starts))), s.constant(4, [1] * len(starts))
    for i, axis in enumerate(map(int, axes)):
        if dims(s.x)[axis] == -1 and starts[i] == 0 and steps[i] == 1:
            continue  # TensorFlow's strided slices name the whole batch too
        taken = np.arange(_length(s, axis))[starts[i] : s.constant(2)[i] : steps[i]]
        g = _put_back(s, g, axis, taken)
    return g


@rule("Gather")
def _gather(s: Step) -> ir.Value:
    shape, axis = dims(s.x), s.attribute("axis", 0)
    taken = s.constant(1).ravel() % _length(s, axis)
    shape[axis] = len(taken)
    return _put_back(s, s.emit("Reshape", s.g, shape), axis, taken)


@rule("GatherElements")
def _gather_elements(s: Step) -> ir.Value:
    zeros = s.emit("ConstantOfShape", s.shape_of(s.x))
    axis = s.attribute("axis", 0)
    return s.emit("ScatterElements", zeros, s.input(1), s.g, axis=axis, reduction="add")


@rule("GatherND")
def _gather_nd(s: Step) -> ir.Value:
    if s.attribute("batch_dims", 0):
        raise NoGradient(s.node, "with batch_dims")
    zeros = s.emit("ConstantOfShape", s.shape_of(s.x))
    return s.emit("ScatterND", zeros, s.input(1), s.g, reduction="add")


@rule("Pad")
def _pad(s: Step) -> ir.Value:
    s.only_first_input()
    g, mode, rank = s.g, s.attribute("mode", "constant"), len(dims(s.x))
    pads = on_every_axis(s.constant(1), s.constant(3, range(rank)), rank)
    if mode == "constant":
        return s.emit("Pad", g, -pads)
    if (pads < 0).any():
        raise NoGradient(s.node, f"that crops in mode {mode}")
    for axis, amounts in enumerate(pads.reshape(2, -1).T):
        if amounts.any():
            g = _put_back(s, g, axis, np.pad(np.arange(_length(s, axis)), amounts, mode))
    return g


def _scale(s: Step, axis: int) -> float | None:
    """None where the node is given sizes."""
    scales = edit.constant(edit.optional(s.node, 2))
    if scales is None or not scales.size:
        return None
    axes = [a % len(dims(s.x)) for a in s.attribute("axes", range(scales.size))]
    return float(scales[axes.index(axis)]) if axis in axes else 1.0


def _interpolation(s: Step, axis: int) -> Floats:
    """The matrix that Resize applies along one axis: what it makes of an identity matrix.

    onnxruntime is asked, since it rounds lengths in another way than ONNX's reference.
    """
    inputs, outputs, scale = _length(s, axis), dims(s.y)[axis], _scale(s, axis)
    identity = np.eye(inputs, dtype=np.float32)[:, None, :, None]
    graph = ir.Graph([], [], nodes=[], opset_imports={"": 19}, name="resize")
    dropped = ("axes", "keep_aspect_ratio_policy")
    attributes = {name: item for name, item in s.node.attributes.items() if name not in dropped}
    # The last axis grows too: a Resize that changes no length is taken for a copy.
    how = [None, [inputs, 1, outputs, 2]] if scale is None else [np.array([1, 1, scale, 2], "f")]
    graph.outputs.append(edit.Builder(graph)("Resize", identity, None, *how, **attributes))
    session = runtime.open_session(ir.Model(graph, ir_version=10), threads=1, optimise=False)
    return np.asarray(session.run(None, {})[0][:, 0, :, 0].T)


@rule("Resize")
def _resize(s: Step) -> ir.Value:
    s.only_first_input()
    if s.attribute("coordinate_transformation_mode") == "tf_crop_and_resize":
        raise NoGradient(s.node, "that crops")
    g = s.g
    if dims(s.x) == dims(s.y):
        return g
    for axis, (inputs, outputs) in enumerate(zip(dims(s.x), dims(s.y), strict=True)):
        if inputs != outputs or _scale(s, axis) not in (None, 1):
            g = _times(s, g, axis, _interpolation(s, axis))
    return g
