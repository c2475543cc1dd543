"""onnxruntime as whoever serves a model would call it, with none of our options."""

import contextlib
import re
from functools import cache

import onnx

from bdscan.errors import first_line
from bdscan.support import runtime

_ort = vars(runtime)["onnxruntime"]
VERSION: str = _ort.__version__
IR_VERSION = 10
"""Newer than this, a file's own number can be refused by the onnxruntime that is installed."""

_PREAMBLE = re.compile(
    r"\[ONNXRuntimeError\] : \d+ : \w+ : |\S+\.(?:cc|h|cpp):\d+ .*?\)(?: const)? "
)


def session(content: bytes, threads: int = 1, *, optimise: bool = True) -> runtime.Session:
    options = _ort.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 4
    if not optimise:
        options.graph_optimization_level = _ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    return _ort.InferenceSession(content, options, ["CPUExecutionProvider"], enable_fallback=False)


def complaint(error: BaseException) -> str:
    """An error without the code and the source path that come before its cause."""
    return first_line(RuntimeError(_PREAMBLE.sub("", str(error)) or type(error).__name__))


@cache
def operators() -> dict[tuple[str, str], int]:
    """By domain and name, the first opset in which onnxruntime has an operator."""
    schemas = _ort.capi._pybind_state.get_all_operator_schema()
    newest_first = sorted(schemas, key=lambda schema: -schema.since_version)
    return {(schema.domain, schema.name): schema.since_version for schema in newest_first}


@cache
def newest_opset() -> int:
    """onnxruntime knows operators of opsets that it still refuses, so it is asked."""
    x, y = (onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1]) for name in "xy")
    graph = onnx.helper.make_graph([onnx.helper.make_node("Relu", ["x"], ["y"])], "g", [x], [y])
    for version in range(onnx.defs.onnx_opset_version(), 21, -1):
        opsets = [onnx.helper.make_opsetid("", version)]
        model = onnx.helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION)
        with contextlib.suppress(Exception):
            session(model.SerializeToString(), optimise=False)
            return version
    return 21
