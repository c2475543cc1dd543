"""Write Pad without `axes`, an input that onnxruntime's transpose optimiser overlooks."""

import numpy as np
import onnx_ir as ir
from numpy.typing import ArrayLike

from bdscan.graph import edit
from bdscan.support.arrays import Ints


def on_every_axis(pads: ArrayLike, axes: ArrayLike, rank: int) -> Ints:
    full = np.zeros((2, rank), np.int64)
    full[:, np.asarray(axes)] = np.reshape(pads, (2, -1))
    return full.ravel()


def _with_axes(model: ir.Model) -> list[ir.Node]:
    return [n for n in model.graph if n.op_type == "Pad" and edit.optional(n, 3) is not None]


def without_axes(model: ir.Model) -> ir.Model:
    """The traced model itself, or a copy if it has such a Pad."""
    model = model.clone() if _with_axes(model) else model
    for node in _with_axes(model):
        pads, axes = (edit.constant(node.inputs[i]) for i in (1, 3))
        if pads is not None and axes is not None and (shape := node.outputs[0].shape) is not None:
            full = edit.Builder(model.graph).constant(on_every_axis(pads, axes, len(shape)))
            node.replace_input_with(1, full)
            node.resize_inputs(3)
    return model
