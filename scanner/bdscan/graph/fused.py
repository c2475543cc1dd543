"""Write fused and non-standard operators out in the standard ones of opset 18."""

import math
from collections.abc import Callable

import numpy as np
import onnx_ir as ir

from bdscan.graph import edit
from bdscan.graph.edit import attribute, optional
from bdscan.graph.expansion import CONV, Expansion, Table
from bdscan.graph.legacy import PARKED

TABLE = Table()
_MS = "com.microsoft"
_ACTIVATION_PARTS = "activation_alpha activation_beta activation_gamma"
# Every image token sees every other, and scores are not capped.
_PLAIN_ATTENTION = {"unidirectional": 0, "do_rotary": 0, "past_present_share_buffer": 0}
_PLAIN_ATTENTION |= {"is_causal": 0, "softcap": 0, "qk_matmul_output_mode": 0}
_PLAIN_ATTENTION |= {"left_window_size": -1, "right_window_size": -1, "softmax_precision": 1}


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


@TABLE.add("", "Gelu", knows="approximate")
@TABLE.add(_MS, "Gelu", "BiasGelu", "FastGelu")
def _gelus(node: ir.Node, emit: edit.Builder) -> Expansion:
    tanh = node.op_type == "FastGelu" or attribute(node, "approximate") == "tanh"
    return _gelu(emit, _plus(emit, *node.inputs), tanh=tanh)


@TABLE.add("", "Swish", knows="alpha")
@TABLE.add(_MS, "QuickGelu", knows="alpha")
def _swish(node: ir.Node, emit: edit.Builder) -> Expansion:
    x, alpha = node.inputs[0], attribute(node, "alpha", 1.702 if node.domain else 1.0)
    return emit("Mul", x, emit("Sigmoid", emit("Mul", x, _like(emit, alpha, x))))


@TABLE.add(PARKED, "Erfc")
def _erfc(node: ir.Node, emit: edit.Builder) -> Expansion:
    return emit("Sub", _like(emit, 1, node.inputs[0]), emit("Erf", node.inputs[0]))


@TABLE.add(PARKED, "ImageScaler", knows="bias scale")
def _image_scaler(node: ir.Node, emit: edit.Builder) -> Expansion:
    bias = np.array(attribute(node, "bias", [0]), np.float32)[:, None, None]
    return emit("Add", emit("Mul", node.inputs[0], attribute(node, "scale", 1.0)), bias)


@TABLE.add(PARKED, "BatchNormalization", knows="epsilon momentum")
def _batch_norm_per_value(node: ir.Node, emit: edit.Builder) -> Expansion:
    x, scale, bias, mean, variance = node.inputs
    spread = emit("Sqrt", emit("Add", variance, attribute(node, "epsilon", 1e-5)))
    return emit("Add", emit("Mul", emit("Sub", x, mean), emit("Div", scale, spread)), bias)


@TABLE.add(PARKED, "BatchStatistics", knows="epsilon momentum")
def _batch_norm_in_training(node: ir.Node, emit: edit.Builder) -> Expansion:
    x, scale, bias = node.inputs[:3]
    flat = emit("Reshape", x, [0, 0, -1])
    centred = emit("Sub", flat, emit("ReduceMean", flat, [0, 2]))
    variance = emit("ReduceMean", emit("Mul", centred, centred), [0, 2])
    spread = emit("Sqrt", emit("Add", variance, _like(emit, attribute(node, "epsilon", 1e-5), x)))
    scale, bias = (emit("CastLike", emit("Reshape", v, [-1, 1]), x) for v in (scale, bias))
    y = emit("Add", emit("Mul", emit("Div", centred, spread), scale), bias)
    return emit("Reshape", y, emit("Shape", x))


@TABLE.add(PARKED, "LayerNormalization", knows="axis epsilon stash_type")
@TABLE.add(_MS, "QuantizeLinear", "DequantizeLinear", knows="axis")
def _standard_by_now(node: ir.Node, emit: edit.Builder) -> Expansion:
    return emit.several(len(node.outputs), node.op_type, *node.inputs, **node.attributes)


@TABLE.add("", "RMSNormalization", knows="axis epsilon", only={"stash_type": 1})
def _rms_norm(node: ir.Node, emit: edit.Builder) -> Expansion:
    x, axis = node.inputs[0], attribute(node, "axis", -1)
    if axis >= 0:
        return None
    power = emit("ReduceMean", emit("Mul", x, x), list(range(axis, 0)))
    root = emit("Sqrt", emit("Add", power, _like(emit, attribute(node, "epsilon", 1e-5), x)))
    return emit("Mul", emit("Div", x, root), node.inputs[1])


@TABLE.add(_MS, "SkipLayerNormalization", knows="epsilon")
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


@TABLE.add(_MS, "FusedConv", knows=f"activation activation_params {CONV}")
@TABLE.add(_MS, "FusedGemm", knows=f"activation {_ACTIVATION_PARTS} alpha beta transA transB")
def _fused_layer(node: ir.Node, emit: edit.Builder) -> Expansion:
    own = {name: item for name, item in node.attributes.items() if "activation" not in name}
    y = emit(node.op_type.removeprefix("Fused"), *node.inputs[:3], **own)
    return _activated(node, emit, _plus(emit, y, optional(node, 3)))


@TABLE.add(_MS, "FusedMatMul", knows="alpha transA transB transBatchA transBatchB")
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
    extra = any(value is not None and inputs(i) for i, value in enumerate(node.inputs))
    return extra or len(set(attribute(node, "qkv_hidden_sizes", [0]))) > 1


@TABLE.add(
    _MS,
    "Attention",
    "MultiHeadAttention",
    knows="num_heads scale qkv_hidden_sizes mask_filter_value",
    only=_PLAIN_ATTENTION,
)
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


@TABLE.add("", "Attention", knows="q_num_heads kv_num_heads scale", only=_PLAIN_ATTENTION)
def _attention(node: ir.Node, emit: edit.Builder) -> Expansion:
    heads, mask = attribute(node, "q_num_heads", 0), optional(node, 3)
    if _for_text(node, lambda i: i > 3) or (mask is not None and mask.dtype == ir.DataType.BOOL):
        return None
    if attribute(node, "kv_num_heads", 0) != heads:
        return None
    qkv = [edit.operand(node, i) for i in range(3)]
    apart = qkv[0].shape is not None and len(qkv[0].shape) == 4
    return _attend(emit, qkv, 0 if apart else heads, attribute(node, "scale", 0.0), mask)
