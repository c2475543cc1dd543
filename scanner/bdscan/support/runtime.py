"""The one place that imports onnxruntime and opens its sessions."""

import contextlib
import io
import logging
import os
import re
import tempfile
from collections.abc import Iterator
from functools import cache
from typing import IO, Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

# Read once, when the library loads.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

import onnxruntime

from bdscan.errors import ScanError
from bdscan.support import cuda

Session = Any
_CAUSES = (
    r"((?:CUDA|CUDNN|CUBLAS|CURAND|CUFFT)\w* failure -?\d+: [^;]*)",
    r"(\S+: cannot open shared object file)",
    r'("[^"]+" which is missing)',
    r"(CUDA error \w+:.*)",
    r"Status Message: (?:\S+:\d+ .*?\) )?(.*)",
    r"\[ONNXRuntimeError\] : \d+ : \w+ : (?!.*\.(?:cc|h):\d)(.*)",
)
_COLOURS, _LONGEST_CAUSE = re.compile(r"\x1b\[[\d;]*m"), 240
_ERRORS = 3
_FATAL_ONLY = 4  # every failure also raises, and we report it in our own words
onnxruntime.set_default_logger_severity(_FATAL_ONLY)


class _NoProvider(RuntimeError):
    pass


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
        choices = {
            "device_id": int(device.partition(":")[2]),
            # TF32 keeps 10 bits, fewer than a faint trigger changes.
            "use_tf32": 0,
            # The default doubles its reserve, and several sessions share the GPU.
            "arena_extend_strategy": "kSameAsRequested",
            # Batch sizes vary, and the exhaustive search would run again for each.
            "cudnn_conv_algo_search": "HEURISTIC",
        }
        providers.insert(0, ("CUDAExecutionProvider", choices))
    content = ir.to_proto(model).SerializeToString()
    session = onnxruntime.InferenceSession(content, options, providers, enable_fallback=False)
    if device != "cpu" and "CUDAExecutionProvider" not in session.get_providers():
        raise _NoProvider("onnxruntime could not start its CUDA provider")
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


def cause(error: BaseException | str) -> str:
    """onnxruntime's errors begin with source paths and C++ signatures. The cause comes last."""
    text = " ".join(_COLOURS.sub("", str(error)).split()) or type(error).__name__
    for pattern in _CAUSES:
        if found := re.search(pattern, text):
            return found[1].strip(" .")[:_LONGEST_CAUSE]
    return text.rstrip(".") if len(text) <= _LONGEST_CAUSE else "..." + text[-_LONGEST_CAUSE:]


@contextlib.contextmanager
def _log_into(file: IO[bytes]) -> Iterator[None]:
    """Why a provider did not start is told only to the log, which C++ writes to descriptor 2."""
    kept = os.dup(2)
    os.dup2(file.fileno(), 2)
    onnxruntime.set_default_logger_severity(_ERRORS)
    try:
        yield
    finally:
        onnxruntime.set_default_logger_severity(_FATAL_ONLY)
        os.dup2(kept, 2)
        os.close(kept)


@cache
def cuda_trouble(device: str) -> str | None:
    """The list of providers describes the build, not the machine, so try a real session."""
    if "CUDAExecutionProvider" not in onnxruntime.get_available_providers():
        return cuda.NO_PROVIDER
    # Loading CUDA's libraries takes seconds, which a machine with no driver can be spared.
    if not cuda.has_driver():
        return cuda.NO_DRIVER
    with tempfile.TemporaryFile() as log:
        try:
            # It prints each library that it misses.
            with _log_into(log), contextlib.redirect_stdout(io.StringIO()):
                onnxruntime.preload_dlls()
                try_device(device)
        except _NoProvider as error:
            log.seek(0)
            return cause(log.read().decode(errors="replace").replace("\0", "").strip() or error)
        except Exception as error:
            return cause(error)
    return None


def cuda_remedy(trouble: str) -> str:
    built_for = str(getattr(onnxruntime, "cuda_version", "")).partition(".")[0]
    return cuda.remedy(trouble, int(built_for) if built_for.isdecimal() else None)


@cache
def _warn_once(trouble: str) -> None:
    logging.getLogger("bdscan").warning(
        "There is an NVIDIA driver, but the CPU is used: %s. %s --device cpu silences this.",
        *(trouble, cuda_remedy(trouble)),
    )


def choose_device(requested: str) -> str:
    """Turn `auto`, `cpu` or `cuda[:N]` into a device that works here."""
    if requested == "cpu":
        return "cpu"
    device = requested if ":" in requested else "cuda:0"
    if (trouble := cuda_trouble(device)) is None:
        return device
    if requested != "auto":
        raise ScanError(
            f"The device {requested} is not available: {trouble}. {cuda_remedy(trouble)}"
            " Or use --device cpu."
        )
    if cuda.has_driver():
        _warn_once(trouble)
    return "cpu"
