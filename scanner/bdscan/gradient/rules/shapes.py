"""Operators that rearrange, join or split values without changing them."""

import numpy as np
import onnx_ir as ir

from bdscan.gradient.table import NoGradient, Step, rule
from bdscan.graph.edit import dims


@rule("Reshape", "Flatten", "Squeeze", "Unsqueeze")
def _reshape(s: Step) -> ir.Value:
    return s.reshape_like(s.g, s.x)


@rule("Transpose")
def _transpose(s: Step) -> ir.Value:
    perm = s.attribute("perm", range(len(dims(s.x)))[::-1])
    return s.emit("Transpose", s.g, perm=np.argsort(perm).tolist())


@rule("Concat")
def _concat(s: Step) -> ir.Value:
    axis = s.attribute("axis")
    lengths = [dims(s.input(i))[axis] for i in range(s.index + 1)]
    if -1 in lengths:
        raise NoGradient(s.node, "along the batch")
    return s.emit("Slice", s.g, [sum(lengths[:-1])], [sum(lengths)], [axis])


@rule("Split")
def _split(s: Step) -> ir.Value:
    parts = [
        s.emit("ConstantOfShape", s.shape_of(output)) if g is None else g
        for output, g in zip(s.node.outputs, s.gradients, strict=True)
    ]
    return s.emit("Concat", *parts, axis=s.attribute("axis", 0))


@rule("Tile")
def _tile(s: Step) -> ir.Value:
    shape = np.stack([s.constant(1), dims(s.x)], axis=1).ravel().tolist()
    return s.emit("ReduceSum", s.emit("Reshape", s.g, shape), range(0, len(shape), 2), keepdims=0)


@rule("SpaceToDepth")
def _space_to_depth(s: Step) -> ir.Value:
    mode = s.attribute("mode", "DCR")
    return s.emit("DepthToSpace", s.g, blocksize=s.attribute("blocksize"), mode=mode)


@rule("DepthToSpace")
def _depth_to_space(s: Step) -> ir.Value:
    block, (_, channels, height, width) = s.attribute("blocksize"), dims(s.x)
    g = s.emit("Reshape", s.g, [-1, channels // block**2, height, block, width, block])
    perm = [0, 3, 5, 1, 2, 4] if s.attribute("mode", "DCR") == "DCR" else [0, 1, 3, 5, 2, 4]
    return s.reshape_like(s.emit("Transpose", g, perm=perm), s.x)
