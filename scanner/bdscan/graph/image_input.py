"""Find the input that takes images, and put an NCHW float input in its place."""

import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from bdscan.errors import ScanError
from bdscan.graph import edit
from bdscan.settings import Layout

_CHANNELS = (1, 3)
_BYTES = (ir.DataType.UINT8, ir.DataType.INT8)


@dataclass(frozen=True)
class Geometry:
    """One way to read an input's shape as an image. None stands for a length left open."""

    layout: Layout
    channels: int | None
    height: int | None
    width: int | None


def keep_image_input(model: ir.Model, name: str | None = None) -> None:
    """Leave the graph with one input. Call it once the logits are the only output."""
    inputs = model.graph.inputs
    for flag in inputs:  # TensorFlow's `is_training` and the like
        if flag.dtype == ir.DataType.BOOL and flag.shape is not None and len(flag.shape) == 0:
            edit.replace(flag, edit.Builder(model.graph).constant(np.array(False)))
    needed = [value for value in inputs if value.uses()]
    if name is not None and name not in [value.name for value in needed]:
        raise ScanError(f"The scores do not depend on an input {name!r}. Use {_names(needed)}.")
    if len(needed) != 1:
        raise ScanError(
            f"The scores depend on {len(needed)} inputs ({_names(needed)}). Name scores that"
            " depend on the image alone with --logits, or export it with one input."
        )
    inputs.clear()
    inputs.append(needed[0])


def _names(values: list[ir.Value]) -> str:
    return ", ".join(repr(value.name) for value in values)


def declared_shape(value: ir.Value) -> list[int | None]:
    if value.shape is None:
        return [None] * 4
    return [dim if isinstance(dim, int) and dim > 0 else None for dim in value.shape]


def geometries(model: ir.Model, layout: Layout | None = None) -> list[Geometry]:
    """The readings that the input's shape allows, the likeliest first."""
    value = model.graph.inputs[0]
    shape = declared_shape(value)[1:]
    found: list[Geometry] = []
    if len(shape) == 3 and shape.count(1) < 2:
        found = [Geometry("nchw", *shape), Geometry("nhwc", shape[2], shape[0], shape[1])]
        certain = [reading for reading in found if reading.channels in _CHANNELS]
        found = certain or [reading for reading in found if reading.channels is None]
    elif len(shape) == 2 and 1 not in shape:
        found = [Geometry("nchw", 1, *shape)]
    elif shape and None not in shape:
        length = math.prod(dim or 1 for dim in shape)
        layouts: list[tuple[Layout, int]] = [("nchw", 1), ("nhwc", 3), ("nchw", 3)]
        for order, channels in layouts:
            side = math.isqrt(length // channels)
            if side > 1 and channels * side * side == length:
                found.append(Geometry(order, channels, side, side))
    if not found:
        raise ScanError(
            f"The input {value.name!r} has the shape {value.shape}, which is not a batch of grey"
            " or colour images. bdscan scans image classifiers."
        )
    allowed = [r for r in found if layout in (None, r.layout) or (r.channels == 1)]
    if not allowed:
        raise ScanError(f"The input's shape {value.shape} is not {layout}. Leave out --layout.")
    return allowed


def take_nchw(model: ir.Model, layout: Layout, shape: tuple[int, int, int]) -> None:
    """Give the model the input `image`, float32 [N, *shape], whatever it took before."""
    graph = model.graph
    old = graph.inputs[0]
    declared = declared_shape(old)
    x = image = ir.val("bdscan_image", ir.DataType.FLOAT, ["N", *shape])
    emit = edit.at_start(graph)
    if layout == "nhwc":
        x = emit("Transpose", x, perm=[0, 2, 3, 1])
    if len(declared) != 4 or declared[1:].count(1) >= 2:
        lengths = [dim or size for dim, size in zip(declared[:0:-1], shape[::-1], strict=False)]
        x = emit("Reshape", x, [-1, *lengths[::-1]])
    if old.dtype in _BYTES:
        x = emit("QuantizeLinear", x, 1.0, np.zeros((), old.dtype.numpy()))
    else:
        x = emit("Cast", x, to=old.dtype) if old.dtype != ir.DataType.FLOAT else x
    edit.feed(graph, old, image, x)
