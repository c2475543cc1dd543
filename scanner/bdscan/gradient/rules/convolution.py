"""Convolutions with constant weights."""

import onnx_ir as ir

from bdscan.gradient.rules.transposed import transpose_conv
from bdscan.gradient.rules.window import Window
from bdscan.gradient.table import NoGradient, Step, rule


@rule("Conv")
def _conv(s: Step) -> ir.Value:
    s.only_first_input()
    weights = s.constant(1)
    window = Window.of(s, weights.shape[2:])
    return transpose_conv(s.emit, s.g, weights, s.attribute("group", 1), window)


@rule("ConvTranspose")
def _conv_transpose(s: Step) -> ir.Value:
    s.only_first_input()
    if s.attribute("output_shape") or s.attribute("auto_pad", "NOTSET").startswith("SAME"):
        raise NoGradient(s.node, "with implicit padding")
    names = ("strides", "dilations", "pads", "group")
    shared = {name: s.attribute(name) for name in names if name in s.node.attributes}
    return s.emit("Conv", s.g, s.input(1), **shared)
