"""Write operators on integers as dequantise, a float operator, quantise."""

import numpy as np
import onnx_ir as ir

from bdscan.graph import edit
from bdscan.graph.edit import attribute, optional
from bdscan.graph.expansion import CONV, Expansion, Table

TABLE = Table()
SQUASHES = Table()
"""Those that may end a model, and must be expanded before its logits can be found."""

_MS = "com.microsoft"
_POOL = "auto_pad ceil_mode count_include_pad kernel_shape pads strides"


def _real(node: ir.Node, emit: edit.Builder, first: int, axis: int = 0) -> ir.Value:
    """The input `first`, which its scale and zero point follow."""
    return emit("DequantizeLinear", *node.inputs[first : first + 3], axis=axis)


def _rounded(node: ir.Node, emit: edit.Builder, y: ir.Value, first: int) -> ir.Value:
    grid = node.inputs[first : first + 2]
    return emit("QuantizeLinear", y, *grid) if grid and grid[0] is not None else y


def _bias(node: ir.Node, emit: edit.Builder, index: int) -> ir.Value | None:
    if (bias := optional(node, index)) is None:
        return None
    scale = emit("Mul", node.inputs[1], node.inputs[4])
    return emit("Mul", emit("Cast", bias, to=ir.DataType.FLOAT), scale)


@TABLE.add("", "QLinearConv", knows=CONV)
def _conv(node: ir.Node, emit: edit.Builder) -> Expansion:
    operands = _real(node, emit, 0), _real(node, emit, 3), _bias(node, emit, 8)
    return _rounded(node, emit, emit("Conv", *operands, **node.attributes), 6)


@TABLE.add("", "QLinearMatMul")
@TABLE.add(_MS, "QLinearAdd", "QLinearMul")
def _binary(node: ir.Node, emit: edit.Builder) -> Expansion:
    y = emit(node.op_type.removeprefix("QLinear"), _real(node, emit, 0), _real(node, emit, 3, -1))
    return _rounded(node, emit, y, 6)


@TABLE.add(_MS, "QGemm", knows="alpha transA transB")
def _gemm(node: ir.Node, emit: edit.Builder) -> Expansion:
    weights = _real(node, emit, 3, 1 - attribute(node, "transB", 0))
    options = {**node.attributes, "beta": attribute(node, "alpha", 1.0)}
    y = emit("Gemm", _real(node, emit, 0), weights, _bias(node, emit, 6), **options)
    return _rounded(node, emit, y, 7)


@SQUASHES.add(_MS, "QLinearSigmoid", "QLinearSoftmax", knows="axis opset")
@TABLE.add(
    _MS,
    "QLinearLeakyRelu",
    "QLinearAveragePool",
    "QLinearGlobalAveragePool",
    knows=f"alpha {_POOL}",
    only={"channels_last": 0},
)
def _unary(node: ir.Node, emit: edit.Builder) -> Expansion:
    own = {k: v for k, v in node.attributes.items() if k not in ("channels_last", "opset")}
    x = _real(node, emit, 0)
    if attribute(node, "opset", 13) < 13:  # Softmax then took all axes from `axis` on as one
        flat = emit("Softmax", emit("Flatten", x, axis=attribute(node, "axis", -1)))
        return _rounded(node, emit, emit("Reshape", flat, emit("Shape", x)), 3)
    y = emit(node.op_type.removeprefix("QLinear"), x, **own)
    return _rounded(node, emit, y, 3)


@TABLE.add(_MS, "QLinearConcat", knows="axis")
def _concat(node: ir.Node, emit: edit.Builder) -> Expansion:
    parts = [_real(node, emit, first) for first in range(2, len(node.inputs), 3)]
    return _rounded(node, emit, emit("Concat", *parts, **node.attributes), 0)


# The rest belong to dynamic quantisation, which has no fixed grid. They are right only in the
# float view, where nothing rounds.


@TABLE.add("", "DynamicQuantizeLinear")
def _dynamic(node: ir.Node, emit: edit.Builder) -> Expansion:
    one, zero = (emit.constant(np.array(number, np.float32)) for number in (1, 0))
    return [emit("Identity", node.inputs[0]), one, zero]


def _centred(emit: edit.Builder, x: ir.Value | None, zero: ir.Value | None) -> ir.Value:
    real = emit("Cast", x, to=ir.DataType.FLOAT)
    return real if zero is None else emit("Sub", real, emit("Cast", zero, to=ir.DataType.FLOAT))


@TABLE.add("", "MatMulInteger", "ConvInteger", knows=CONV)
def _integer(node: ir.Node, emit: edit.Builder) -> Expansion:
    name, zero = node.op_type.removesuffix("Integer"), optional(node, 3)
    if name == "Conv" and zero is not None:
        zero = emit("Reshape", zero, [-1, 1, 1, 1])
    x = _centred(emit, node.inputs[0], optional(node, 2))
    return emit(name, x, _centred(emit, node.inputs[1], zero), **node.attributes)


@TABLE.add(_MS, "DynamicQuantizeMatMul", "MatMulIntegerToFloat")
def _matmul_to_float(node: ir.Node, emit: edit.Builder) -> Expansion:
    x, (scale, zero, bias) = node.inputs[0], (optional(node, i) for i in (2, 3, 4))
    if node.op_type == "MatMulIntegerToFloat":
        x = emit("Mul", _centred(emit, x, bias), scale)
        scale, zero, bias = (optional(node, i) for i in (3, 5, 6))
    y = emit("MatMul", x, emit("Mul", _centred(emit, node.inputs[1], zero), scale))
    return y if bias is None else emit("Add", y, bias)
