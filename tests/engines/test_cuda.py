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


@pytest.mark.skipif(
    not (PROVIDER.exists() and shutil.which("gcc")), reason="needs the GPU wheel and gcc"
)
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
