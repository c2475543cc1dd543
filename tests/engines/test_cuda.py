import ctypes.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import bdscan
from bdscan.engines.base import Stamped
from bdscan.engines.ort import OrtEngine
from bdscan.gradient.objective import margin_gradient
from bdscan.graph import edit
from bdscan.graph.load import load
from bdscan.graph.network import open_model, prepare
from bdscan.support import runtime
from tests.conftest import SAMPLES
from tests.engines import cuda_stubs
from tests.graphs import build, normal, save

PROVIDER = Path(onnxruntime.__file__).parent / "capi" / "libonnxruntime_providers_cuda.so"
needs_stubs = pytest.mark.skipif(
    not (PROVIDER.exists() and shutil.which("gcc")), reason="needs the GPU wheel and gcc"
)
needs_a_gpu = pytest.mark.skipif(bool(runtime.cuda_trouble("cuda:0")), reason="there is no GPU")


def everything(emit, x):
    """The operators of residual, mobile and attention networks."""
    x = emit("Relu", emit("Conv", x, normal(8, 3, 7, 7) / 9, strides=[2, 2], pads=[3] * 4))
    x = emit("MaxPool", x, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    deep = emit("Conv", x, normal(8, 1, 3, 3), group=8, strides=[2, 2], pads=[1] * 4)
    x = emit(
        "Add", emit("Clip", deep, 0.0, 6.0), emit("Conv", x, normal(8, 8, 1, 1), strides=[2, 2])
    )
    x = emit("Mul", emit("HardSwish", x), emit("Sigmoid", emit("GlobalAveragePool", x)))
    pools = [emit(k, x, kernel_shape=[2, 2], strides=[2, 2]) for k in ("MaxPool", "AveragePool")]
    x = emit("Reshape", emit("Concat", *pools, axis=1), [-1, 16, 4])
    x = emit("LayerNormalization", emit("Transpose", x, perm=[0, 2, 1]), normal(16))
    scores = emit("Softmax", emit("MatMul", x, emit("Transpose", x, perm=[0, 2, 1])))
    x = emit("Gather", emit("Erf", emit("MatMul", scores, x)), np.array(0), axis=1)
    return emit("Gemm", x, normal(16, 4))


@pytest.fixture
def network(tmp_path):
    path = save(build(everything, ["N", 3, 32, 32]), tmp_path / "model.onnx")
    return prepare(open_model(load(path)), "nchw", (3, 32, 32))


@needs_stubs
def test_no_node_that_carries_images_is_left_on_the_cpu(network, tmp_path):
    model = margin_gradient(network, pixels=True)
    # An operator with no CUDA kernel, to show that the test can see one.
    control = build(lambda e, x: e("Hardmax", e("Relu", x)), ["N", 4])
    paths = save(model, tmp_path / "gradient.onnx"), save(control, tmp_path / "control.onnx")
    cuda_stubs.compile_stubs(PROVIDER, tmp_path)
    environment = {**os.environ, "LD_LIBRARY_PATH": str(tmp_path)}
    subprocess.run([sys.executable, cuda_stubs.__file__, *paths], env=environment, check=True)
    placed, controlled = (json.loads(path.with_suffix(".json").read_text()) for path in paths)

    assert [op for op, _ in controlled["CPUExecutionProvider"]] == ["Hardmax"]
    varying = edit.downstream(model.graph, model.graph.inputs)
    shape_arithmetic = {node.name for node in model.graph if node.outputs[0] not in varying}
    on_cpu = placed.get("CPUExecutionProvider", [])
    assert [op for op, name in on_cpu if name not in shape_arithmetic] == []
    assert len(placed["CUDAExecutionProvider"]) > 50


# NVIDIA's own libraries, where they are installed, would be preloaded in place of the stubs.
ASK_FOR_CUDA = """
import sys
from bdscan.cli import diagnosis, run
from bdscan.support import runtime
runtime.onnxruntime.preload_dlls = lambda: None
diagnosis._converters = lambda _: []
assert runtime.choose_device("auto") == runtime.choose_device("auto") == "cpu"
assert run(["doctor"]) == 0
sys.exit(run(["gpu-check"]))
"""


def complaints(folder):
    """The warning of `auto`, what `doctor` says, and the error of a command that needs CUDA."""
    environment = {**os.environ, "LD_LIBRARY_PATH": str(folder)}
    command = [sys.executable, "-c", ASK_FOR_CUDA]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 2, done.stderr
    warning, error = done.stderr.splitlines()
    assert "the CPU is used" in warning
    return warning, done.stdout, error


@needs_stubs
def test_an_old_driver_gives_its_own_message_and_the_remedy(tmp_path):
    cuda_stubs.compile_stubs(PROVIDER, tmp_path, cuda_stubs.ANSWERS | cuda_stubs.OLD_DRIVER)
    for said in complaints(tmp_path):
        assert "CUDA driver version is insufficient for CUDA runtime version" in said
        assert "Update NVIDIA's driver" in said
        assert "stay with CUDA 12" in said
        assert "`cuda` extra" not in said
        assert "onnxruntime_src" not in said


@needs_stubs
def test_a_missing_library_is_named_with_the_extra_that_holds_it(tmp_path):
    cuda_stubs.compile_stubs(PROVIDER, tmp_path)
    library = next(tmp_path.glob("libcublasLt*"))
    library.unlink()
    if ctypes.util.find_library("cublasLt"):
        pytest.skip("this machine has cuBLAS itself")
    for said in complaints(tmp_path):
        assert f"{library.name}: cannot open shared object file" in said
        assert "`cuda` extra" in said


@pytest.mark.parametrize(
    ("failure", "remedy"),
    [
        ("100: no CUDA-capable device is detected", "CUDA_VISIBLE_DEVICES"),
        ("101: invalid device ordinal", "nvidia-smi -L"),
        ("209: no kernel image is available for execution on the device", "sm_75"),
        ("46: CUDA-capable device(s) is/are busy or unavailable", "Another process"),
    ],
)
def test_each_failure_has_its_remedy(failure, remedy):
    source = "/onnxruntime_src/onnxruntime/core/providers/cuda/cuda_call.cc:129 void Call() " * 3
    cause = runtime.cause(RuntimeError(f"{source} CUDA failure {failure} ; GPU=0 ; hostname=a"))
    assert cause == f"CUDA failure {failure}"
    assert remedy in runtime.cuda_remedy(cause)


@needs_a_gpu
def test_the_gpu_gives_the_gradient_of_the_cpu(network):
    x = np.random.default_rng(0).random((9, 3, 32, 32), np.float32)
    cpu, gpu = (
        OrtEngine(network, device).gradient(Stamped.of(x), np.arange(9) % 4)[1]
        for device in ("cpu", "cuda:0")
    )
    assert np.linalg.norm(gpu - cpu) < 1e-2 * np.linalg.norm(cpu)


@needs_a_gpu
def test_a_scan_on_the_gpu():
    report = bdscan.scan(SAMPLES / "backdoored.onnx", SAMPLES / "images.npz")
    assert (report.device, report.findings[0].target) == ("cuda:0", 8)
