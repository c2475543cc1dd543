"""Normalisation layers, in inference mode."""

import numpy as np
import onnx_ir as ir

from bdscan.gradient.table import Step, rule
from bdscan.graph.edit import dims
from bdscan.support.arrays import Floats


def _per_channel(s: Step, array: Floats) -> Floats:
    return array.reshape(-1, *[1] * (len(dims(s.x)) - 2))


@rule("BatchNormalization")
def _batch_norm(s: Step) -> ir.Value:
    s.only_first_input()
    scale = s.constant(1) / np.sqrt(s.constant(4) + s.attribute("epsilon", 1e-5))
    # As a BatchNormalization it stays in onnxruntime's blocked layout; as a Mul it would not.
    zeros, ones = np.zeros_like(scale), np.ones_like(scale)
    return s.emit("BatchNormalization", s.g, scale, zeros, zeros, ones, epsilon=0.0)


def _standardised(s: Step, x: ir.Value, g: ir.Value, axes: list[int]) -> ir.Value:
    """The gradient through `(x - mean) / std` over `axes`."""
    emit = s.emit
    centred = emit("Sub", x, emit("ReduceMean", x, axes))
    variance = emit("ReduceMean", emit("Mul", centred, centred), axes)
    variance = emit("Add", variance, s.attribute("epsilon", 1e-5))
    along = emit("Div", emit("ReduceMean", emit("Mul", g, centred), axes), variance)
    g = emit("Sub", emit("Sub", g, emit("ReduceMean", g, axes)), emit("Mul", centred, along))
    return emit("Div", g, emit("Sqrt", variance))


@rule("LayerNormalization")
def _layer_norm(s: Step) -> ir.Value:
    s.only_first_input()
    rank = len(dims(s.x))
    axes = list(range(s.attribute("axis", -1) % rank, rank))
    return _standardised(s, s.x, s.emit("Mul", s.g, s.input(1)), axes)


@rule("InstanceNormalization")
def _instance_norm(s: Step) -> ir.Value:
    s.only_first_input()
    g = s.emit("Mul", s.g, _per_channel(s, s.constant(1)))
    return _standardised(s, s.x, g, list(range(2, len(dims(s.x)))))


@rule("GroupNormalization")
def _group_norm(s: Step) -> ir.Value:
    s.only_first_input()
    scale = s.constant(1)  # one value a group before opset 21, then one a channel
    g = s.emit("Mul", s.g, _per_channel(s, scale.repeat(dims(s.x)[1] // len(scale))))
    x, g = (s.emit("Reshape", value, [0, s.attribute("num_groups"), -1]) for value in (s.x, g))
    return s.reshape_like(_standardised(s, x, g, [2]), s.x)


@rule("LpNormalization")
def _lp_norm(s: Step) -> ir.Value:
    emit, axes, p = s.emit, [s.attribute("axis", -1)], s.attribute("p", 2)
    along = emit("ReduceSum", emit("Mul", s.g, s.y), axes)
    g = emit("Sub", s.g, emit("Mul", along, s.y if p == 2 else emit("Sign", s.x)))
    return emit("Div", g, emit("Max", emit(f"ReduceL{p}", s.x, axes), 1e-20))


@rule("LRN")
def _local_response_norm(s: Step) -> ir.Value:
    emit, size, channels = s.emit, s.attribute("size"), np.arange(dims(s.x)[1])
    alpha, beta = s.attribute("alpha", 1e-4) / size, s.attribute("beta", 0.75)
    offset = channels - channels[:, None]
    band = ((offset >= -((size - 1) // 2)) & (offset <= size // 2)).astype(np.float32)
    energy = emit("Conv", emit("Mul", s.x, s.x), alpha * band[..., None, None])
    base = emit("Add", energy, s.attribute("bias", 1.0))
    ratio = emit("Div", emit("Mul", s.g, s.y), base)
    crowding = emit("Conv", ratio, 2 * alpha * beta * band.T[..., None, None])
    return emit("Sub", emit("Mul", s.g, emit("Pow", base, -beta)), emit("Mul", s.x, crowding))
