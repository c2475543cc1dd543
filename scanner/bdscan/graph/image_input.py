"""Read the shape of the input that takes images, and put an NCHW float input in its place."""

import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from bdscan.errors import ScanError
from bdscan.graph import edit
from bdscan.graph.interface import Encoder, Interface
from bdscan.graph.other_inputs import lengths_of
from bdscan.settings import Layout
from bdscan.support.arrays import Floats

_CHANNELS = (1, 3)
_BYTES = (ir.DataType.UINT8, ir.DataType.INT8)


@dataclass(frozen=True)
class Geometry:
    """One way to read an input's shape as an image. None stands for a length left open."""

    layout: Layout
    channels: int | None
    height: int | None
    width: int | None


def declared_shape(value: ir.Value) -> list[int | None]:
    return [None] * 4 if value.shape is None else lengths_of(value)


def geometries(model: ir.Model, layout: Layout | None = None) -> list[Geometry]:
    """The readings that the input's shape allows, the likeliest first."""
    value, name = model.graph.inputs[0], Interface.of(model).input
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
            f"The input {name!r} has the shape {value.shape}, which is not a batch of grey"
            " or colour images. bdscan scans image classifiers."
        )
    allowed = [r for r in found if layout in (None, r.layout) or (r.channels == 1)]
    if not allowed:
        raise ScanError(f"The input's shape {value.shape} is not {layout}. Leave out --layout.")
    return allowed


def take_nchw(model: ir.Model, layout: Layout, shape: tuple[int, int, int]) -> Encoder:
    """Give the model the input `image`, float32 [N, *shape], whatever it took before.

    Returns the same steps for arrays.
    """
    graph = model.graph
    old = graph.inputs[0]
    declared = declared_shape(old)
    x = image = ir.val(edit.fresh("image"), ir.DataType.FLOAT, ["N", *shape])
    emit = edit.at_start(graph)
    if layout == "nhwc":
        x = emit("Transpose", x, perm=[0, 2, 3, 1])
    target = None
    if len(declared) != 4 or declared[1:].count(1) >= 2:
        lengths = [dim or size for dim, size in zip(declared[:0:-1], shape[::-1], strict=False)]
        x = emit("Reshape", x, target := [-1, *lengths[::-1]])
    if old.dtype in _BYTES:
        x = emit("QuantizeLinear", x, 1.0, np.zeros((), old.dtype.numpy()))
    else:
        x = emit("Cast", x, to=old.dtype) if old.dtype != ir.DataType.FLOAT else x
    edit.feed(graph, old, image, x)

    def encode(images: Floats) -> Floats:
        images = images.transpose(0, 2, 3, 1) if layout == "nhwc" else images
        return images.reshape(target or images.shape)

    return encode
