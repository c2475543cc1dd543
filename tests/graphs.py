"""Tiny ONNX graphs built in code."""

import numpy as np
import onnx
import onnx_ir as ir

from bdscan.graph import edit


def normal(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def build(body, shape, dtype=ir.DataType.FLOAT, opset=18):
    """The model `body(emit, x)`, which returns one output or a list of them."""
    x = ir.val("x", dtype, shape)
    graph = ir.Graph([x], [], nodes=[], opset_imports={"": opset}, name="test")
    outputs = body(edit.Builder(graph), x)
    graph.outputs.extend(outputs if isinstance(outputs, list) else [outputs])
    return ir.Model(graph, ir_version=10)


def save(model, path):
    onnx.save(ir.to_proto(model), path)
    return path


def small_cnn(emit, x, channels=3, classes=4):
    """Logits for NCHW images of any size."""
    x = emit("Relu", emit("Conv", x, normal(6, channels, 3, 3) / 3, normal(6), pads=[1] * 4))
    x = emit("Tanh", emit("Conv", x, normal(8, 6, 3, 3) / 6, strides=[2, 2]))
    return emit("Gemm", emit("Flatten", emit("GlobalAveragePool", x)), 3 * normal(8, classes))
