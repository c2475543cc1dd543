"""Bring files to the opset that the gradient rules are written for."""

import contextlib

import numpy as np
import onnx
import onnx_ir as ir
from onnx import version_converter

from bdscan.errors import ScanError
from bdscan.graph import edit, plain, protos
from bdscan.graph.trace import run, test_images

# The common operators have CUDA kernels at 18, and many lose them at 19 to 23.
OPSET = 18
_ALWAYS_RUN = 21


def lift_opset(model: ir.Model) -> ir.Model:
    if model.opset_imports.setdefault("", OPSET) >= OPSET:
        return model
    # Before IR version 4 every constant must also be an input, and the converter adds constants.
    model.ir_version = max(model.ir_version, 4)
    return ir.from_proto(version_converter.convert_version(ir.to_proto(model), OPSET))


def _is_default(node: ir.Node, name: str, opset: int) -> bool:
    declared = onnx.defs.get_schema(node.op_type, opset).attributes[name].default_value
    value = node.attributes[name].value
    if not declared.type:
        return False
    default = onnx.helper.get_attribute_value(declared)
    return bool(value == (default.decode() if isinstance(default, bytes) else default))


def lower_opset(model: ir.Model) -> ir.Model:
    """The same graph called opset 18, if it gives the same scores. Later ones mostly add types."""
    if (opset := model.opset_imports[""]) <= OPSET:
        return model
    lowered = model.clone()
    lowered.opset_imports[""] = OPSET
    with contextlib.suppress(Exception):
        for node in lowered.graph.all_nodes():
            known = onnx.defs.get_schema(node.op_type, OPSET).attributes
            for name in set(node.attributes) - set(known):
                if not _is_default(node, name, opset):
                    return model
                del node.attributes[name]
        x = test_images(model, max(1, edit.dims(model.graph.outputs[0])[0]))
        if np.allclose(run(lowered, [x])[0][0], run(model, [x])[0][0], rtol=1e-4, atol=1e-5):
            return lowered
    return model


def _too_new(node: onnx.NodeProto, newest: int) -> bool:
    if not onnx.defs.has(node.op_type, newest):
        return onnx.defs.has(node.op_type)
    schema = onnx.defs.get_schema(node.op_type, newest)
    strange = any(item.name not in schema.attributes for item in node.attribute)
    return strange or len(node.input) > schema.max_input or len(node.output) > schema.max_output


def cap_opset(model: onnx.ModelProto, name: str) -> None:
    """Relabel an opset that onnxruntime refuses, such as onnx's default, if nothing new is used."""
    opset = protos.opset_of(model, OPSET)
    if opset <= _ALWAYS_RUN or opset <= (newest := plain.newest_opset()):
        return
    nodes = (node for node in protos.nodes_of(model) if node.domain in protos.STANDARD)
    new = next((node.op_type for node in nodes if _too_new(node, newest)), None)
    if new or opset > onnx.defs.onnx_opset_version():
        raise ScanError(
            f"{name} is of opset {opset}{f', whose {new!s} it needs' if new else ''}, and"
            f" onnxruntime {plain.VERSION} runs none after {newest}. Upgrade onnx and onnxruntime,"
            f" or export it with opset {OPSET}."
        )
    for imports in (model.opset_import, *(function.opset_import for function in model.functions)):
        for item in imports:
            if item.domain in protos.STANDARD:
                item.version = min(item.version, newest)
