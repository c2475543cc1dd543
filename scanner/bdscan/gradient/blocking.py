"""Keep a gradient graph in onnxruntime's blocked channel layout.

Its fast convolutions work in that layout, and so does an Add or Mul if both operands are in it.
One operand from a Pad or a Gather takes a residual stream out of it for good, and every
convolution then converts twice. A pooling over one pixel changes no value and brings it back.
"""

import onnx_ir as ir

from bdscan.graph import edit

_ENTERS = {"Conv", "MaxPool", "AveragePool"}
_KEEPS = {"Relu", "Sigmoid", "Tanh", "HardSigmoid", "BatchNormalization", "Resize"}
_JOINS = {"Add", "Mul"}
_MOVES = {"Pad", "Gather", "MatMul", "Reshape", "Resize", "Expand"}

BLOCK = 16
"""The widest block of channels, that of AVX-512."""


def _can_block(a: ir.Value, b: ir.Value) -> bool:
    if a.shape is None or b.shape is None or edit.dims(a) != edit.dims(b):
        return False
    shape = edit.dims(a)
    return len(shape) == 4 and shape[1] % BLOCK == 0 and a.dtype == ir.DataType.FLOAT


def keep_blocked(graph: ir.Graph) -> None:
    blocked: set[ir.Value | None] = set()
    # After an activation that has no blocked form, the stream would only leave again.
    moved: set[ir.Value | None] = set()
    for node in list(graph):
        joins = node.op_type in _JOINS
        if joins and sum(value in blocked for value in node.inputs) == 1:
            index = int(node.inputs[0] in blocked)
            outside = edit.operand(node, index)
            if outside in moved and _can_block(outside, edit.operand(node, 1 - index)):
                pooled = edit.Builder(graph, node)("MaxPool", outside, kernel_shape=[1, 1])
                pooled.type, pooled.shape = outside.type, outside.shape
                node.replace_input_with(index, pooled)
                blocked.add(pooled)
        keeps = node.op_type in _KEEPS and node.inputs[0] in blocked
        if node.op_type in _ENTERS or keeps or (joins and blocked.issuperset(node.inputs)):
            blocked.add(node.outputs[0])
        elif node.op_type in _MOVES or (joins and moved.issuperset(node.inputs)):
            moved.add(node.outputs[0])
