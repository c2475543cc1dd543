"""The sliding window of a convolution or a pooling."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from bdscan.gradient.table import Step
from bdscan.graph import edit
from bdscan.support.arrays import Ints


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
