"""The sliding window of a convolution or a pooling, and its transpose."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from bdscan.gradient.table import Step
from bdscan.graph import edit
from bdscan.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Window:
    """Each field has one entry a spatial axis."""

    kernel: Ints
    strides: Ints
    dilations: Ints
    before: Ints
    after: Ints
    inputs: Ints
    outputs: Ints

    @classmethod
    def of(cls, s: Step, kernel: Sequence[int]) -> "Window":
        rank = len(kernel)
        inputs, outputs = np.array(edit.dims(s.x)[2:]), np.array(edit.dims(s.y)[2:])
        strides = np.array(s.attribute("strides", [1] * rank))
        dilations = np.array(s.attribute("dilations", [1] * rank))
        before, after = np.split(np.array(s.attribute("pads", [0] * 2 * rank)), 2)
        if (mode := s.attribute("auto_pad", "NOTSET")).startswith("SAME"):
            reach = (np.array(kernel) - 1) * dilations + 1
            total = np.maximum(0, (outputs - 1) * strides + reach - inputs)
            before = (total + (mode == "SAME_LOWER")) // 2
            after = total - before
        return cls(np.array(kernel), strides, dilations, before, after, inputs, outputs)

    @property
    def reach(self) -> Ints:
        return np.asarray((self.kernel - 1) * self.dilations + 1)

    @property
    def tiles(self) -> bool:
        """Whether the windows lie side by side in a plane, from its corner."""
        plain = len(self.kernel) == 2 and not self.before.any() and (self.dilations == 1).all()
        return bool(plain and (self.kernel == self.strides).all())


def pad(emit: edit.Builder, x: ir.Value, before: Ints, after: Ints, fill: float = 0.0) -> ir.Value:
    """Pad the spatial axes. A negative amount crops."""
    if not before.any() and not after.any():
        return x
    return emit("Pad", x, [0, 0, *before.tolist(), 0, 0, *after.tolist()], fill)


def repeat(emit: edit.Builder, x: ir.Value, times: Ints) -> ir.Value:
    scales = np.array([1, 1, *times], np.float32)
    options = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
    return emit("Resize", x, None, scales, mode="nearest", **options)


def _spread(emit: edit.Builder, g: ir.Value, window: Window) -> ir.Value:
    """Put zeros between the values, as many as the stride skips."""
    comb = np.zeros(window.outputs * window.strides, np.float32)
    comb[tuple(slice(None, None, stride) for stride in window.strides)] = 1
    return emit("Mul", repeat(emit, g, window.strides), comb)


def _convolve(
    emit: edit.Builder, g: ir.Value, kernel: Floats, before: Ints, after: Ints, **attributes: object
) -> ir.Value:
    pads = np.maximum([*before, *after], 0).tolist()
    result = emit("Conv", g, kernel, pads=pads, **attributes)
    return pad(emit, result, np.minimum(before, 0), np.minimum(after, 0))


def _convolve_trimmed(
    emit: edit.Builder, g: ir.Value, kernel: Floats, before: Ints, after: Ints
) -> ir.Value:
    used = np.argwhere(kernel.any((0, 1))) if kernel.any() else np.zeros((1, 2), int)
    start, end = used.min(0), used.max(0) + 1
    trimmed = kernel[..., start[0] : end[0], start[1] : end[1]]
    return _convolve(emit, g, trimmed, before - start, after - (kernel.shape[2:] - end))


def _interleave(emit: edit.Builder, phases: ir.Value, stride: int, blocks: Ints) -> ir.Value:
    """DepthToSpace. onnxruntime is far faster at moving one axis at a time."""
    height, width = blocks.tolist()
    x = emit("Transpose", emit("Reshape", phases, [0, stride, stride, -1]), perm=[0, 1, 3, 2])
    x = emit("Transpose", emit("Reshape", x, [0, stride, -1, width * stride]), perm=[0, 2, 1, 3])
    return emit("Reshape", x, [0, -1, height * stride, width * stride])


def _by_phase(emit: edit.Builder, g: ir.Value, kernel: Floats, window: Window) -> ir.Value:
    """A strided transpose as one dense Conv with an output channel for each phase of the stride.

    Input position `stride * q + r` receives `g[q + j] * kernel[r + before - stride * j]`.
    """
    stride = int(window.strides[0])
    first = -((window.kernel - 1 - window.before) // stride)
    last = (stride - 1 + window.before) // stride
    for axis in (0, 1):
        offsets = np.arange(first[axis], last[axis] + 1)
        taps = np.arange(stride)[:, None] + window.before[axis] - stride * offsets
        valid = (taps >= 0) & (taps < window.kernel[axis])
        # Each round turns the leading spatial axis into (phase, offset) at the end.
        kernel = np.moveaxis(kernel, 2, -1)[..., np.where(valid, taps, 0)] * valid
    kernels = kernel.transpose(2, 4, 0, 1, 3, 5)
    kernels = kernels.reshape(-1, *kernels.shape[2:])
    blocks = -(-window.inputs // stride)
    before, after = -first, blocks + last - window.outputs
    if stride == 2 and kernels.shape[1] % 16 == 0:
        # Wide phases fill onnxruntime's channel blocks, so each can leave out its own zero taps.
        parts = [_convolve_trimmed(emit, g, part, before, after) for part in kernels]
        phases = emit("Concat", *parts, axis=1)
    else:
        phases = _convolve(emit, g, np.concatenate(kernels), before, after)
    joined = _interleave(emit, phases, stride, blocks)
    return pad(emit, joined, 0 * blocks, window.inputs - blocks * stride)


def transpose_conv(
    emit: edit.Builder, g: ir.Value, weights: Floats, groups: int, window: Window
) -> ir.Value:
    """The input gradient of a Conv, written with Conv: ConvTranspose has no fast CPU path."""
    per_group, spatial = weights.shape[1], weights.shape[2:]
    kernel = weights.reshape(groups, -1, per_group, *spatial).swapaxes(1, 2)
    kernel = kernel.reshape(groups * per_group, -1, *spatial)
    strided = bool((window.strides > 1).any())
    if strided and (window.kernel == 1).all() and not window.before.any():
        spread = _spread(emit, emit("Conv", g, kernel, group=groups), window)
        return pad(emit, spread, window.before, window.inputs - window.outputs * window.strides)
    square = len(spatial) == 2 and window.strides[0] == window.strides[1]
    if strided and square and groups == 1 and (window.dilations == 1).all():
        return _by_phase(emit, g, kernel, window)
    if strided:
        g = _spread(emit, g, window)
    return _convolve(
        emit,
        g,
        np.flip(kernel, tuple(range(2, kernel.ndim))),
        window.reach - 1 - window.before,
        window.inputs + window.before - window.outputs * window.strides,
        group=groups,
        dilations=window.dilations.tolist(),
    )
