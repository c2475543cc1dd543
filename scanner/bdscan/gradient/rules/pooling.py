"""Average and maximum pooling."""

import functools
import math

import numpy as np
import onnx_ir as ir

from bdscan.gradient.blocking import BLOCK
from bdscan.gradient.rules.transposed import transpose_conv
from bdscan.gradient.rules.window import Window, pad, repeat
from bdscan.gradient.table import Step, rule
from bdscan.graph.edit import dims
from bdscan.support.arrays import Floats, Ints


def _counts(window: Window, include_pad: bool) -> Floats:
    """How many values each window averages."""
    counts = []
    for i, outputs in enumerate(window.outputs):
        starts = np.arange(outputs) * window.strides[i] - window.before[i]
        taps = starts[:, None] + np.arange(window.kernel[i]) * window.dilations[i]
        low, high = (
            -window.before[i] * include_pad,
            window.inputs[i] + window.after[i] * include_pad,
        )
        counts.append(((taps >= low) & (taps < high)).sum(1))
    return np.asarray(functools.reduce(np.multiply.outer, counts), np.float32)


@rule("AveragePool")
def _average_pool(s: Step) -> ir.Value:
    window = Window.of(s, s.attribute("kernel_shape"))
    counts = _counts(window, bool(s.attribute("count_include_pad", 0)))
    g = s.emit("Mul", s.g, 1 / (counts if np.ptp(counts) else counts.flat[0]))
    if window.tiles:
        rest = window.inputs - window.outputs * window.kernel
        return pad(s.emit, repeat(s.emit, g, window.kernel), window.before, rest)
    channels = dims(s.x)[1]
    ones = np.ones((channels, 1, *window.kernel), np.float32)
    return transpose_conv(s.emit, g, ones, channels, window)


@rule("GlobalAveragePool")
def _global_average_pool(s: Step) -> ir.Value:
    spatial = dims(s.x)[2:]
    return s.emit("Expand", s.emit("Div", s.g, math.prod(spatial)), spatial)


def _scaled(s: Step, value: ir.Value, factor: float) -> ir.Value:
    """Unlike Mul by a number, a Conv gives its result in onnxruntime's blocked layout."""
    if (channels := dims(s.x)[1]) % BLOCK:
        return s.emit("Mul", value, factor)
    return s.emit("Conv", value, np.full((channels, 1, 1, 1), factor, np.float32), group=channels)


def _in_whole_windows(s: Step, rest: Ints) -> ir.Value:
    """The input, less the `rest` that no window covers. Pad would leave the blocked layout."""
    if (channels := dims(s.x)[1]) % BLOCK or not 0 <= rest.min() <= rest.max() == 1:
        return pad(s.emit, s.x, 0 * rest, -rest, fill=-1e30)
    corner = np.zeros((channels, 1, *rest + 1), np.float32)
    corner[..., 0, 0] = 1
    return s.emit("Conv", s.x, corner, group=channels)


def _tiled_max_pool(s: Step, window: Window) -> ir.Value:
    """Compare each value with its window's maximum; equal values share the gradient."""
    emit, kernel = s.emit, window.kernel.tolist()
    rest = window.inputs - window.outputs * window.kernel
    assert s.x.shape is not None
    shape = ir.Shape([*s.x.shape[:2], *(window.outputs * window.kernel).tolist()])

    def shaped(value: ir.Value) -> ir.Value:
        """Operands stay in the blocked layout only if they are known to have one shape."""
        value.type, value.shape = s.x.type, shape
        return value

    x = shaped(_in_whole_windows(s, rest))
    shortfall = emit("Add", x, shaped(repeat(emit, _scaled(s, s.y, -1.0), window.kernel)))
    wins = shaped(emit("HardSigmoid", shortfall, alpha=1e30, beta=1.0))
    ties = emit("AveragePool", wins, kernel_shape=kernel, strides=kernel)
    share = _scaled(s, emit("Div", s.g, ties), 1 / math.prod(kernel))
    g = emit("Mul", wins, shaped(repeat(emit, share, window.kernel)))
    return pad(emit, g, window.before, rest)


@rule("MaxPool")
def _max_pool(s: Step) -> ir.Value:
    window = Window.of(s, s.attribute("kernel_shape"))
    if window.tiles:
        return _tiled_max_pool(s, window)
    emit = s.emit
    attributes = {name: item for name, item in s.node.attributes.items() if name != "storage_order"}
    _, winners = emit.several(2, "MaxPool", s.x, **attributes)
    zeros = emit("ConstantOfShape", emit("Unsqueeze", emit("Size", s.x), [0]))
    flat = [emit("Reshape", value, [-1]) for value in (winners, s.g)]
    return s.reshape_like(emit("ScatterElements", zeros, *flat, reduction="add"), s.x)
