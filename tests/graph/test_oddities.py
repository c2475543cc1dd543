"""Quantised, fused and old ways to write a model give the float model's scores and gradient."""

import numpy as np
import onnx
import onnx_ir as ir
import onnxruntime
import pytest
from onnxruntime import quantization

from bdscan.engines.base import Stamped
from bdscan.engines.ort import OrtEngine
from bdscan.errors import ScanError
from bdscan.graph.load import load
from bdscan.graph.network import open_model, prepare
from tests.graphs import build, normal, save, small_cnn

IMAGES = np.random.default_rng(0).uniform(0.1, 0.9, (16, 3, 8, 8)).astype(np.float32)
SHAPE = ["N", 3, 8, 8]


def engine(path, *names):
    return OrtEngine(prepare(open_model(load(path), *names), "nchw", (3, 8, 8)))


def assert_alike(first, second, tolerance=1e-3):
    results = [e.gradient(Stamped.of(IMAGES), np.arange(16) % 4) for e in (first, second)]
    for ours, theirs in zip(*results, strict=True):
        assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)


def mixed(emit, x):
    x = emit("Relu", emit("Conv", x, normal(8, 3, 3, 3) / 4, normal(8), pads=[1] * 4))
    x = emit("Add", x, emit("Conv", x, normal(8, 8, 1, 1) / 3))
    x = emit("Concat", emit("Mul", x, emit("Sigmoid", x)), x, axis=1)
    x = emit("Flatten", emit("AveragePool", x, kernel_shape=[4, 4], strides=[4, 4]))
    x = emit("LayerNormalization", emit("Gemm", x, normal(64, 12) / 8, normal(12)), normal(12))
    gate = emit("Add", emit("Erf", emit("Div", x, 2**0.5)), 1.0)
    return emit("Softmax", emit("MatMul", emit("Mul", emit("Mul", x, gate), 0.5), normal(12, 4)))


def written(body, path, **options):
    model = ir.to_proto(build(body, SHAPE, **options))
    onnx.save(onnx.shape_inference.infer_shapes(model), path)
    return path


class Batches:
    def __init__(self):
        self.left = [{"x": IMAGES}]

    def get_next(self):
        return self.left.pop() if self.left else None


@pytest.mark.parametrize("per_channel", [False, True])
@pytest.mark.parametrize("form", ["QDQ", "QOperator", "dynamic"])
def test_quantised(tmp_path, form, per_channel):
    plain, small = written(mixed, tmp_path / "plain.onnx"), tmp_path / "small.onnx"
    unsigned = quantization.QuantType.QUInt8
    if form == "dynamic":
        quantization.quantize_dynamic(plain, small, per_channel=per_channel, weight_type=unsigned)
    else:
        form = quantization.QuantFormat[form]
        quantization.quantize_static(
            plain, small, Batches(), form, per_channel=per_channel, activation_type=unsigned
        )
    rounded = engine(small)
    assert_alike(rounded, engine(plain), 0.3)
    assert not np.allclose(rounded.real_logits(IMAGES), rounded.logits(IMAGES), atol=1e-4)


def test_fused_by_onnxruntime(tmp_path):
    plain, options = written(mixed, tmp_path / "plain.onnx"), onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = str(fused := tmp_path / "fused.onnx")
    onnxruntime.InferenceSession(plain, options, providers=["CPUExecutionProvider"])
    assert sum(node.domain == "com.microsoft" for node in onnx.load(fused).graph.node) >= 2
    assert_alike(engine(fused), engine(plain))


FUSED = {
    "BiasGelu": lambda x: ([x, normal(8)], {}),
    "FastGelu": lambda x: ([x, normal(8)], {}),
    "QuickGelu": lambda x: ([x], {"alpha": 1.3}),
    "SkipLayerNormalization": lambda x: ([x, x, normal(8), normal(8, seed=2)], {}),
    "FusedMatMul": lambda x: ([x, normal(8, 8)], {"transB": 1, "alpha": 0.3}),
    "Attention": lambda x: ([x, normal(8, 24), normal(24)], {"num_heads": 2}),
    "MultiHeadAttention": lambda x: ([x, x, x, normal(24)], {"num_heads": 2}),
}


@pytest.mark.parametrize("name", FUSED)
def test_fused_operators_keep_their_scores(tmp_path, name):
    def body(emit, image):
        operands, attributes = FUSED[name](emit("Reshape", image, [-1, 24, 8]))
        y = emit(name, *operands, **attributes)
        y.producer().domain = "com.microsoft"
        return emit("MatMul", emit("Flatten", y), normal(192, 4))

    model = build(body, SHAPE)
    model.opset_imports["com.microsoft"] = 1
    path = save(model, tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    logits, gradient = engine(path).gradient(Stamped.of(IMAGES), np.zeros(16, int))
    np.testing.assert_allclose(logits, session.run(None, {"x": IMAGES})[0], atol=2e-3)
    assert gradient.any()


def test_dropout_in_training_mode(tmp_path):
    def body(emit, x):
        return small_cnn(emit, emit("Dropout", x, 0.5, np.array(True)))

    assert_alike(*(engine(written(b, tmp_path / "model.onnx")) for b in (body, small_cnn)))


@pytest.mark.parametrize("shape", [(3,), (3, 8, 8)])
def test_batch_norm_with_spatial_0_at_opset_7(tmp_path, shape):
    scale, one = normal(*shape), np.ones(shape, np.float32)

    def old(emit, x):
        x = emit("BatchNormalization", x, scale, 0 * one, 0 * one, one, spatial=0)
        return emit("MatMul", emit("Flatten", x), normal(192, 4))

    def new(emit, x):
        x = emit("Mul", x, scale.reshape(3, 1, 1) if len(shape) == 1 else scale)
        return emit("MatMul", emit("Flatten", x), normal(192, 4))

    assert_alike(
        engine(written(old, tmp_path / "old.onnx", opset=7)),
        engine(written(new, tmp_path / "new.onnx")),
    )


def test_input_and_logits_choose_among_several(tmp_path):
    model = build(small_cnn, SHAPE)
    other = ir.val("other", ir.DataType.FLOAT, SHAPE)
    model.graph.inputs.append(other)
    model.graph.append(node := ir.node("Flatten", [other], outputs=[ir.val("flat")]))
    model.graph.outputs.extend(node.outputs)
    path = save(model, tmp_path / "model.onnx")
    with pytest.raises(ScanError, match="--logits"):
        engine(path)
    assert (engine(path, "x").classes, engine(path, None, "flat").classes) == (4, 192)
