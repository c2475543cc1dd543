"""Bring files to the opset that the gradient rules are written for."""

import contextlib

import numpy as np
import onnx
import onnx_ir as ir
from onnx import version_converter

from bdscan.graph import edit
from bdscan.graph.trace import run, test_images

# The common operators have CUDA kernels at 18, and many lose them at 19 to 23.
OPSET = 18


def lift_opset(model: ir.Model) -> ir.Model:
    if model.opset_imports.setdefault("", OPSET) >= OPSET:
        return model
    # Before IR version 4 every constant must also be an input, and the converter adds constants.
    model.ir_version = max(model.ir_version, 4)
    return ir.from_proto(version_converter.convert_version(ir.to_proto(model), OPSET))


def lower_opset(model: ir.Model) -> ir.Model:
    """The same graph called opset 18, if it gives the same scores. Later ones mostly add types."""
    if model.opset_imports[""] <= OPSET:
        return model
    lowered = model.clone()
    lowered.opset_imports[""] = OPSET
    with contextlib.suppress(Exception):
        for node in lowered.graph.all_nodes():
            known = onnx.defs.get_schema(node.op_type, OPSET).attributes
            for name in set(node.attributes) - set(known):
                del node.attributes[name]
        x = test_images(model, max(1, edit.dims(model.graph.outputs[0])[0]))
        if np.allclose(run(lowered, [x])[0][0], run(model, [x])[0][0], rtol=1e-4, atol=1e-5):
            return lowered
    return model
