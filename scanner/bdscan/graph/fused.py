"""Write fused and non-standard operators out in the standard ones of opset 18."""

import math
from collections.abc import Callable

import numpy as np
import onnx_ir as ir

from bdscan.graph import edit
from bdscan.graph.edit import attribute, optional
from bdscan.graph.expansion import Expansion, Table
from bdscan.graph.legacy import PARKED

TABLE = Table()
_MS = "com.microsoft"


def _like(emit: edit.Builder, number: object, x: ir.Value | None) -> ir.Value:
    """These graphs may be in half precision."""
    return emit("CastLike", np.asarray(number, np.float32), x)


def _plus(emit: edit.Builder, x: ir.Value | None, *others: ir.Value | None) -> ir.Value:
    assert x is not None
    for other in others:
        x = x if other is None else emit("Add", x, other)
    return x


def _gelu(emit: edit.Builder, x: ir.Value, *, tanh: bool) -> ir.Value:
    if tanh:
        square = emit("Mul", emit("Mul", x, x), _like(emit, 0.044715, x))
        inner = emit("Mul", x, emit("Add", square, _like(emit, 1, x)))
        odd = emit("Tanh", emit("Mul", inner, _like(emit, math.sqrt(2 / math.pi), x)))
    else:
        odd = emit("Erf", emit("Div", x, _like(emit, math.sqrt(2), x)))
    return emit("Mul", emit("Mul", x, emit("Add", odd, _like(emit, 1, x))), _like(emit, 0.5, x))


@TABLE.add("", "Gelu")
@TABLE.add(_MS, "Gelu", "BiasGelu", "FastGelu")
def _gelus(node: ir.Node, emit: edit.Builder) -> Expansion:
    tanh = node.op_type == "FastGelu" or attribute(node, "approximate") == "tanh"
    return _gelu(emit, _plus(emit, *node.inputs), tanh=tanh)


@TABLE.add("", "Swish")
@TABLE.add(_MS, "QuickGelu")
def _swish(node: ir.Node, emit: edit.Builder) -> Expansion:
    x, alpha = node.inputs[0], attribute(node, "alpha", 1.702 if node.domain else 1.0)
    return emit("Mul", x, emit("Sigmoid", emit("Mul", x, _like(emit, alpha, x))))


@TABLE.add(PARKED, "Erfc")
def _erfc(node: ir.Node, emit: edit.Builder) -> Expansion:
    return emit("Sub", _like(emit, 1, node.inputs[0]), emit("Erf", node.inputs[0]))


@TABLE.add(PARKED, "ImageScaler")
def _image_scaler(node: ir.Node, emit: edit.Builder) -> Expansion:
    bias = np.array(attribute(node, "bias", [0]), np.float32)[:, None, None]
    return emit("Add", emit("Mul", node.inputs[0], attribute(node, "scale", 1.0)), bias)


@TABLE.add(PARKED, "BatchNormalization")
def _batch_norm_per_value(node: ir.Node, emit: edit.Builder) -> Expansion:
    x, scale, bias, mean, variance = node.inputs
    spread = emit("Sqrt", emit("Add", variance, attribute(node, "epsilon", 1e-5)))
    return emit("Add", emit("Mul", emit("Sub", x, mean), emit("Div", scale, spread)), bias)


@TABLE.add(PARKED, "LayerNormalization")
@TABLE.add(_MS, "QuantizeLinear", "DequantizeLinear")
def _standard_by_now(node: ir.Node, emit: edit.Builder) -> Expansion:
    return emit(node.op_type, *node.inputs, **node.attributes)


@TABLE.add("", "RMSNormalization")
def _rms_norm(node: ir.Node, emit: edit.Builder) -> Expansion:
    x, axis = node.inputs[0], attribute(node, "axis", -1)
    if axis >= 0:
        return None
    power = emit("ReduceMean", emit("Mul", x, x), list(range(axis, 0)))
    root = emit("Sqrt", emit("Add", power, _like(emit, attribute(node, "epsilon", 1e-5), x)))
    return emit("Mul", emit("Div", x, root), node.inputs[1])


@TABLE.add(_MS, "SkipLayerNormalization")
def _skip_layer_norm(node: ir.Node, emit: edit.Builder) -> Expansion:
    total = _plus(emit, *node.inputs[:2], optional(node, 4))
    epsilon = attribute(node, "epsilon", 1e-12)
    scaled = emit("LayerNormalization", total, *node.inputs[2:4], epsilon=epsilon)
    return [scaled, None, None, total]


def _activated(node: ir.Node, emit: edit.Builder, y: ir.Value) -> ir.Value:
    name = attribute(node, "activation")
    given = [attribute(node, f"activation_{part}") for part in ("alpha", "beta", "gamma")]
    values = attribute(node, "activation_params", given)
    if name == "Clip":
        return emit(name, y, *(_like(emit, bound, y) for bound in values))
    pairs = zip(("alpha", "beta", "gamma"), values, strict=False)
    return emit(name, y, **{key: value for key, value in pairs if value is not None}) if name else y


@TABLE.add(_MS, "FusedConv", "FusedGemm")
def _fused_layer(node: ir.Node, emit: edit.Builder) -> Expansion:
    own = {name: item for name, item in node.attributes.items() if "activation" not in name}
    y = emit(node.op_type.removeprefix("Fused"), *node.inputs[:3], **own)
    return _activated(node, emit, _plus(emit, y, optional(node, 3)))


@TABLE.add(_MS, "FusedMatMul")
def _fused_matmul(node: ir.Node, emit: edit.Builder) -> Expansion:
    operands = []
    for side, x in zip("AB", node.inputs, strict=True):
        if attribute(node, f"transBatch{side}"):
            x = emit("Einsum", x, equation="i...j->...ij")
        operands.append(
            emit("Einsum", x, equation="...ij->...ji") if attribute(node, f"trans{side}") else x
        )
    y = emit("MatMul", *operands)
    return emit("Mul", y, _like(emit, attribute(node, "alpha", 1.0), y))


def _attend(
    emit: edit.Builder, qkv: list[ir.Value], heads: int, scale: float, bias: ir.Value | None
) -> ir.Value:
    """With `heads`, each operand is [N, tokens, heads * size]; without, the heads are apart."""

    def apart(x: ir.Value) -> ir.Value:
        return emit("Transpose", emit("Reshape", x, [0, 0, heads, -1]), perm=[0, 2, 1, 3])

    q, k, v = map(apart, qkv) if heads else qkv
    size = emit("CastLike", emit("Shape", q, start=-1), q)
    q = emit("Mul", q, _like(emit, scale, q)) if scale else emit("Div", q, emit("Sqrt", size))
    scores = _plus(emit, emit("MatMul", q, emit("Transpose", k, perm=[0, 1, 3, 2])), bias)
    y = emit("MatMul", emit("Softmax", scores), v)
    return emit("Reshape", emit("Transpose", y, perm=[0, 2, 1, 3]), [0, 0, -1]) if heads else y


def _for_text(node: ir.Node, inputs: Callable[[int], bool]) -> bool:
    """Masks, caches and the like, which image classifiers do not use."""
    options = ("unidirectional", "do_rotary", "is_causal", "softcap", "qkv_hidden_sizes")
    extra = any(value is not None and inputs(i) for i, value in enumerate(node.inputs))
    sizes = attribute(node, options[-1], [0])
    return extra or any(attribute(node, name) for name in options[:-1]) or len(set(sizes)) > 1


@TABLE.add(_MS, "Attention", "MultiHeadAttention")
def _packed_attention(node: ir.Node, emit: edit.Builder) -> Expansion:
    packed = node.op_type == "Attention"
    if _for_text(node, lambda i: i >= 4 - packed and i != 5) or optional(node, 2 - packed) is None:
        return None
    if packed:
        whole = _plus(emit, emit("MatMul", *node.inputs[:2]), optional(node, 2))
        qkv = list(emit.several(3, "Split", whole, axis=-1, num_outputs=3))
    else:
        qkv = [edit.operand(node, i) for i in range(3)]
        if (bias := optional(node, 3)) is not None:
            thirds = emit.several(3, "Split", bias, num_outputs=3)
            qkv = [emit("Add", *pair) for pair in zip(qkv, thirds, strict=True)]
    heads, scale = attribute(node, "num_heads"), attribute(node, "scale", 0.0)
    return _attend(emit, qkv, heads, scale, optional(node, 5))


@TABLE.add("", "Attention")
def _attention(node: ir.Node, emit: edit.Builder) -> Expansion:
    heads, mask = attribute(node, "q_num_heads", 0), optional(node, 3)
    if _for_text(node, lambda i: i > 3) or (mask is not None and mask.dtype == ir.DataType.BOOL):
        return None
    qkv = [edit.operand(node, i) for i in range(3)]
    apart = qkv[0].shape is not None and len(qkv[0].shape) == 4
    return _attend(emit, qkv, 0 if apart else heads, attribute(node, "scale", 0.0), mask)
