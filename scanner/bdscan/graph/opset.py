"""Lift old files to the opset that the gradient rules are written for."""

import onnx
from onnx import inliner, version_converter

# The common operators have CUDA kernels at 18, and many lose them at 19 to 23.
OPSET = 18


def lift_opset(proto: onnx.ModelProto) -> onnx.ModelProto:
    versions = [entry.version for entry in proto.opset_import if entry.domain in ("", "ai.onnx")]
    if not versions:
        proto.opset_import.append(onnx.helper.make_opsetid("", OPSET))
        return proto
    if max(versions) >= OPSET:
        return proto
    # Before IR version 4 every constant must also be an input, and the converter adds constants.
    proto.ir_version = max(proto.ir_version, 4)
    if proto.functions:
        proto = inliner.inline_local_functions(proto)
    return version_converter.convert_version(proto, OPSET)
