"""Give a batch axis to an input that takes one image alone."""

import math

import numpy as np
import onnx_ir as ir

from bdscan.graph import edit
from bdscan.graph.other_inputs import lengths_of
from bdscan.graph.trace import run

_ELEMENTWISE = {"Identity", "Cast", "Add", "Sub", "Mul", "Div", "Clip"}
_TRIAL_SIDE = 64


def _could_be_an_image(lengths: list[int | None]) -> bool:
    if len(lengths) == 3:
        return lengths[0] != 1 and (lengths[0] == 3 or lengths[2] in (1, 3))
    return len(lengths) == 1 or (len(lengths) == 2 and all((n or 0) > 1 for n in lengths))


def lacks_batch_axis(model: ir.Model) -> bool:
    """[28, 28, 3] could be 28 narrow images. It is one if the scores have no row for each."""
    value = model.graph.inputs[0]
    lengths = lengths_of(value)
    if value.dtype is None or not _could_be_an_image(lengths):
        return False
    shape = [length or _TRIAL_SIDE for length in lengths]
    try:
        [[scores]] = run(model, [np.zeros(shape, value.dtype.numpy())])
    except Exception:
        return len(lengths) == 3 and 3 in (lengths[0], lengths[2])
    one_row = math.prod(scores.shape[:-1]) == 1
    # Three classes for three channels, or a score for each of a batch of rows.
    return one_row and (scores.size != shape[0] or (len(shape) == 3 and shape[0] == 3))


def _carry(value: ir.Value) -> bool:
    """Let the batch axis through to the nodes that added one, if all the way there is plain."""
    for node, place in list(value.uses()):
        others = [edit.constant(v) for i, v in enumerate(node.inputs) if i != place and v]
        fixed = [other for other in others if other is not None]
        if len(fixed) < len(others):
            return False
        if node.op_type == "Unsqueeze" and [axes.tolist() for axes in fixed] == [[0]]:
            node.op_type = "Identity"
            node.resize_inputs(1)
        elif node.op_type == "Reshape" and all(shape.all() for shape in fixed):
            continue
        elif node.op_type == "Transpose" and "perm" in node.attributes:
            perm = [0, *(axis + 1 for axis in edit.attribute(node, "perm"))]
            node.attributes["perm"] = ir.AttrInt64s("perm", perm)
            if not _carry(node.outputs[0]):
                return False
        elif node.op_type not in _ELEMENTWISE or not _carry(node.outputs[0]):
            return False
    return True


def with_batch_axis(model: ir.Model) -> ir.Model:
    """A batch of one, which `free_batch` can widen if the axis could be carried through."""
    carried = model.clone()
    model = carried if (through := _carry(carried.graph.inputs[0])) else model
    old = model.graph.inputs[0]
    new = ir.val(edit.fresh("batch"), old.dtype, [1, *lengths_of(old)])
    edit.feed(
        model.graph, old, new, new if through else edit.at_start(model.graph)("Squeeze", new, [0])
    )
    return model
