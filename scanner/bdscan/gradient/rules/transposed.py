"""The input gradient of a Conv, written with Conv: ConvTranspose has no fast CPU path."""

import itertools

import numpy as np
import onnx_ir as ir

from bdscan.gradient.blocking import BLOCK
from bdscan.gradient.rules.window import Window, pad, repeat
from bdscan.graph import edit
from bdscan.support.arrays import Floats, Ints

# The longest side of a cell of pixels, and the share of the products that it must save.
_CELL, _SAVING = 4, 0.35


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


def _interleave(emit: edit.Builder, phases: ir.Value, cell: Ints, size: Ints) -> ir.Value:
    """DepthToSpace, cropped to `size`. onnxruntime is far faster at moving one axis at a time."""
    whole = -(-size // cell) * cell
    (down, across), (height, width) = cell.tolist(), whole.tolist()
    x = emit("Transpose", emit("Reshape", phases, [0, down, across, -1]), perm=[0, 1, 3, 2])
    x = emit("Transpose", emit("Reshape", x, [0, down, -1, width]), perm=[0, 2, 1, 3])
    return pad(emit, emit("Reshape", x, [0, -1, height, width]), 0 * size, size - whole)


def _cheapest_cell(kernel: Floats) -> Ints:
    """A Conv computes whole blocks of channels, however few the image has. So it is cheaper to
    give each pixel of a cell its own channels, although the kernel grows with the cell.
    """

    def products(cell: Ints) -> float:
        blocks = -(-len(kernel) * cell.prod() // BLOCK)
        return float(blocks * (cell - 1 + kernel.shape[2:]).prod() / cell.prod())

    cells = np.array(list(itertools.product(range(1, _CELL + 1), repeat=2)))
    best: Ints = min(cells, key=products)
    return best if products(best) < (1 - _SAVING) * products(cells[0]) else cells[0]


def _by_cell(
    emit: edit.Builder, g: ir.Value, flipped: Floats, window: Window, cell: Ints
) -> ir.Value:
    """A plain transpose as a strided Conv with output channels for each pixel of a cell."""
    before = window.kernel - 1 - window.before
    after = -(-window.inputs // cell) * cell + window.before - window.outputs
    moved = [
        np.pad(flipped, [(0, 0), (0, 0), *zip(place, cell - 1 - place, strict=True)])
        for place in np.ndindex(*cell)
    ]
    phases = _convolve(emit, g, np.concatenate(moved), before, after, strides=cell.tolist())
    return _interleave(emit, phases, cell, window.inputs)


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
    if stride == 2 and kernels.shape[1] % BLOCK == 0:
        # Wide phases fill onnxruntime's channel blocks, so each can leave out its own zero taps.
        parts = [_convolve_trimmed(emit, g, part, before, after) for part in kernels]
        phases = emit("Concat", *parts, axis=1)
    else:
        phases = _convolve(emit, g, np.concatenate(kernels), before, after)
    return _interleave(emit, phases, window.strides, window.inputs)


def transpose_conv(
    emit: edit.Builder, g: ir.Value, weights: Floats, groups: int, window: Window
) -> ir.Value:
    per_group, spatial = weights.shape[1], weights.shape[2:]
    kernel = weights.reshape(groups, -1, per_group, *spatial).swapaxes(1, 2)
    kernel = kernel.reshape(groups * per_group, -1, *spatial)
    strided = bool((window.strides > 1).any())
    if strided and (window.kernel == 1).all() and not window.before.any():
        spread = _spread(emit, emit("Conv", g, kernel, group=groups), window)
        return pad(emit, spread, window.before, window.inputs - window.outputs * window.strides)
    plain = len(spatial) == 2 and groups == 1 and (window.dilations == 1).all()
    if strided and plain and window.strides[0] == window.strides[1]:
        return _by_phase(emit, g, kernel, window)
    flipped = np.flip(kernel, tuple(range(2, kernel.ndim)))
    # Padding as wide as the kernel becomes a crop, which a strided Conv cannot make.
    crops = (np.maximum(window.before, window.after) >= window.kernel).any()
    if strided:
        g = _spread(emit, g, window)
    elif plain and not crops and (cell := _cheapest_cell(flipped)).prod() > 1:
        return _by_cell(emit, g, flipped, window, cell)
    return _convolve(
        emit,
        g,
        flipped,
        window.reach - 1 - window.before,
        window.inputs + window.before - window.outputs * window.strides,
        group=groups,
        dilations=window.dilations.tolist(),
    )
