"""The one place that imports onnxruntime and opens its sessions."""

import contextlib
import ctypes
import io
import os
from functools import cache
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

# Read once, when the library loads.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import onnxruntime

from bdscan.errors import ScanError, first_line

Session = Any
NO_PROVIDER = "this onnxruntime was built without CUDA"
NO_DRIVER = "there is no NVIDIA driver"
_FATAL_ONLY = 4  # every failure also raises, and we report it in our own words
onnxruntime.set_default_logger_severity(_FATAL_ONLY)


def open_session(
    model: ir.Model, device: str = "cpu", threads: int | None = None, *, optimise: bool = True
) -> Session:
    """`device` is `cpu` or `cuda:N`, as `choose_device` returns it."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _FATAL_ONLY
    options.intra_op_num_threads = threads or usable_cores()
    options.use_deterministic_compute = True
    # Several sessions take turns, and the idle threads of one must not spin against the next.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    if not optimise:
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    providers: list[Any] = ["CPUExecutionProvider"]
    if device != "cpu":
        cuda = {
            "device_id": int(device.partition(":")[2]),
            # TF32 keeps 10 bits, fewer than a faint trigger changes.
            "use_tf32": 0,
            # The default doubles its reserve, and several sessions share the GPU.
            "arena_extend_strategy": "kSameAsRequested",
            # Batch sizes vary, and the exhaustive search would run again for each.
            "cudnn_conv_algo_search": "HEURISTIC",
        }
        providers.insert(0, ("CUDAExecutionProvider", cuda))
    content = ir.to_proto(model).SerializeToString()
    session = onnxruntime.InferenceSession(content, options, providers, enable_fallback=False)
    if device != "cpu" and "CUDAExecutionProvider" not in session.get_providers():
        raise RuntimeError("onnxruntime could not start its CUDA provider")
    return session


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def place(array: NDArray[Any], device: str) -> Any:
    """The array as an onnxruntime value. On a GPU it is a copy that lives with the value."""
    kind, _, number = device.partition(":")
    array = np.ascontiguousarray(array)
    return onnxruntime.OrtValue.ortvalue_from_numpy(array, kind, int(number or 0))


def try_device(device: str) -> None:
    """Raise unless a small convolution, which needs cuDNN too, gives the right answer."""
    x = ir.val("x", ir.DataType.FLOAT, [1, 1, 2, 2])
    node = ir.node("Conv", [x, x], outputs=[ir.val("y", ir.DataType.FLOAT, [1, 1, 1, 1])])
    graph = ir.Graph([x], node.outputs, nodes=[node], opset_imports={"": 18}, name="probe")
    session = open_session(ir.Model(graph, ir_version=10), device, 1)
    if session.run(None, {"x": np.ones((1, 1, 2, 2), np.float32)})[0].item() != 4:
        raise RuntimeError("a test computation came out wrong")


@cache
def cuda_trouble(device: str) -> str | None:
    """The list of providers describes the build, not the machine, so try a real session."""
    if "CUDAExecutionProvider" not in onnxruntime.get_available_providers():
        return NO_PROVIDER
    if not _driver_loads():
        return NO_DRIVER
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # it prints each library that it misses
            onnxruntime.preload_dlls()
        try_device(device)
    except Exception as error:
        return first_line(error, 120)
    return None


def _driver_loads() -> bool:
    """Loading CUDA's libraries takes seconds, which a machine with no driver can be spared."""
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def choose_device(requested: str) -> str:
    """Turn `auto`, `cpu` or `cuda[:N]` into a device that works here."""
    if requested == "cpu":
        return "cpu"
    device = requested if ":" in requested else "cuda:0"
    if (trouble := cuda_trouble(device)) is None:
        return device
    if requested == "auto":
        return "cpu"
    raise ScanError(
        f"The device {requested} is not available: {trouble}. Run `bdscan doctor` for the remedy,"
        " or use --device cpu."
    )
