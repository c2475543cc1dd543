"""However a classifier is written down, it comes out as NCHW images in, logits out."""

import itertools

import numpy as np
import onnx
import onnx_ir as ir
import pytest

from bdscan.engines.base import Stamped, margins
from bdscan.engines.ort import OrtEngine
from bdscan.errors import ScanError
from bdscan.graph import edit
from bdscan.graph.image_input import geometries
from bdscan.graph.load import load
from bdscan.graph.network import open_model, prepare
from bdscan.images.preprocessing import Preprocessing
from tests.graphs import build, normal, save, small_cnn

IMAGES = np.random.default_rng(0).uniform(0.1, 0.9, (7, 3, 8, 8)).astype(np.float32)
TARGETS = np.arange(7) % 4


@pytest.fixture
def network(tmp_path):
    def make(body, shape=("N", 3, 8, 8), names=(None, None), **options):
        opened = open_model(
            load(save(build(body, shape, **options), tmp_path / "model.onnx")), *names
        )
        return prepare(opened, geometries(opened)[0].layout, (3, 8, 8))

    return make


@pytest.fixture
def expected(network):
    return OrtEngine(network(small_cnn)).gradient(Stamped.of(IMAGES), TARGETS)


def assert_same(network, expected, tolerance=1e-4):
    results = OrtEngine(network).gradient(Stamped.of(IMAGES), TARGETS)
    for ours, theirs in zip(results, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance * np.abs(theirs).max())


def nchw(emit, x):
    return emit("Transpose", x, perm=[0, 3, 1, 2])


FORMS = {
    "softmax": (lambda e, x: e("Softmax", small_cnn(e, x)), ["N", 3, 8, 8]),
    "log-softmax": (lambda e, x: e("Identity", e("LogSoftmax", small_cnn(e, x))), ["N", 3, 8, 8]),
    "argmax": (lambda e, x: e("ArgMax", e("Softmax", small_cnn(e, x)), axis=1), ["N", 3, 8, 8]),
    "label and scores": (
        lambda e, x: [e("ArgMax", z := small_cnn(e, x), axis=1), e("Softmax", z)],
        ["N", 3, 8, 8],
    ),
    "trailing axes": (lambda e, x: e("Unsqueeze", small_cnn(e, x), [2, 3]), ["N", 3, 8, 8]),
    "nhwc": (lambda e, x: small_cnn(e, nchw(e, x)), ["N", 8, 8, 3]),
    "flat": (lambda e, x: small_cnn(e, nchw(e, e("Reshape", x, [-1, 8, 8, 3]))), ["N", 192]),
    "any size": (small_cnn, ["N", 3, "H", "W"]),
    "batch of 10": (small_cnn, [10, 3, 8, 8]),
    "batch in a reshape": (lambda e, x: e("Reshape", small_cnn(e, x), [1, 4]), ["N", 3, 8, 8]),
    "no batch axis": (lambda e, x: e("Squeeze", small_cnn(e, x)), [1, 3, 8, 8]),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_classifier_agree(form, network, expected):
    prepared = network(*FORMS[form])
    assert prepared.fixed_batch is None
    assert_same(prepared, expected)


def test_a_batch_size_that_cannot_be_freed_is_run_as_it_is(network, expected):
    def body(e, x):
        return e("MatMul", np.eye(2, dtype=np.float32), small_cnn(e, x))

    prepared = network(body, [2, 3, 8, 8])
    assert prepared.fixed_batch == 2
    assert_same(prepared, expected)


def test_a_class_token_follows_the_batch(network):
    def body(e, x):
        tokens = e("Concat", normal(1, 1, 64), e("Reshape", x, [1, 3, 64]), axis=1)
        return e("MatMul", e("ReduceMean", tokens, [1], keepdims=0), normal(64, 4))

    assert network(body, [1, 3, 8, 8]).fixed_batch is None


def test_an_old_opset_with_weights_as_inputs_is_lifted(tmp_path, expected):
    proto = ir.to_proto(build(lambda e, x: e("Softmax", small_cnn(e, x)), [1, 3, 8, 8], opset=8))
    for node in proto.graph.node:
        if node.op_type == "Gemm":
            proto.graph.initializer.append(onnx.numpy_helper.from_array(np.zeros(4, "f"), "bias"))
            node.input.append("bias")
    for weight in proto.graph.initializer:
        proto.graph.input.append(onnx.helper.make_tensor_value_info(weight.name, 1, weight.dims))
    proto.ir_version = 3
    onnx.save(proto, tmp_path / "old.onnx")
    assert_same(prepare(open_model(load(tmp_path / "old.onnx")), "nchw", (3, 8, 8)), expected)


def test_probabilities_written_out_by_hand_give_the_same_gradient(network, expected):
    def body(e, x):
        powers = e("Exp", small_cnn(e, x))
        return e("Div", powers, e("ReduceSum", powers, [1]))

    logits, gradient = OrtEngine(network(body)).gradient(Stamped.of(IMAGES), TARGETS)
    np.testing.assert_allclose(margins(logits, TARGETS), margins(expected[0], TARGETS), atol=1e-4)
    np.testing.assert_allclose(gradient, expected[1], atol=1e-5)


def test_one_sigmoid_output_is_two_classes(network):
    plain = OrtEngine(network(lambda e, x: small_cnn(e, x, classes=2))).logits(IMAGES)

    def body(e, x):
        return e("Sigmoid", e("MatMul", small_cnn(e, x, classes=2), np.float32([[-1], [1]])))

    logits = OrtEngine(network(body)).logits(IMAGES)
    np.testing.assert_allclose(np.diff(logits), np.diff(plain), atol=1e-5)


def test_a_quantised_model_has_a_float_view_and_keeps_its_rounding(network, expected):
    def body(e, x):
        grid = (np.float32(0.1), np.int8(3))
        return small_cnn(e, e("DequantizeLinear", e("QuantizeLinear", x, *grid), *grid))

    prepared = network(body)
    assert_same(prepared, expected)
    rounded = OrtEngine(network(small_cnn)).logits(np.round(IMAGES * 10) / 10)
    np.testing.assert_allclose(OrtEngine(prepared).real_logits(IMAGES), rounded, atol=1e-4)


def test_a_uint8_input_takes_pixels(network, expected):
    def body(e, x):
        return small_cnn(e, e("Div", e("Cast", x, to=1), 255.0))

    prepared = network(body, dtype=ir.DataType.UINT8)
    assert_same(prepared.on_pixels(Preprocessing("bytes", 255)), expected)


def test_a_half_precision_input(network, expected):
    prepared = network(lambda e, x: small_cnn(e, e("Cast", x, to=1)), dtype=ir.DataType.FLOAT16)
    assert_same(prepared, expected)


def test_preprocessing_inside_the_graph_equals_preprocessing_outside(network):
    steps = Preprocessing("test", 255, (120.0, 110.0, 100.0), (50.0, 60.0, 70.0), "bgr")
    raw = network(small_cnn)
    by_hand = (IMAGES * 255 - np.float32([[[120]], [[110]], [[100]]])) / np.float32(
        [[[50]], [[60]], [[70]]]
    )
    logits = OrtEngine(raw).logits(by_hand[:, ::-1])
    np.testing.assert_allclose(OrtEngine(raw.on_pixels(steps)).logits(IMAGES), logits, atol=1e-4)
    np.testing.assert_allclose(steps.apply(IMAGES), by_hand[:, ::-1], atol=1e-5)


def test_the_gradient_never_points_out_of_the_pixel_range(network):
    engine = OrtEngine(network(small_cnn))
    for push in (-1, 1):
        _, gradient = engine.gradient(Stamped.of(IMAGES + push), TARGETS)
        assert (push * gradient).max() == 0
        assert (push * gradient).min() < 0


def test_the_halves_of_a_cut_make_the_whole(network, expected):
    cut = OrtEngine(network(small_cnn)).cut(None)
    features = cut.front(IMAGES)
    assert features.shape == (7, 6, 8, 8)
    np.testing.assert_allclose(cut.back.logits(features), expected[0], atol=1e-5)


def test_threads_do_not_change_results(network):
    prepared, many = network(small_cnn), np.tile(IMAGES, (30, 1, 1, 1))
    one, two = (OrtEngine(prepared, threads=n).logits(many) for n in (1, 2))
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize(
    ("body", "shape", "message"),
    [
        (lambda e, x: e("Conv", x, normal(5, 3, 1, 1)), ["N", 3, 8, 8], "not detectors or segm"),
        (lambda e, x: [small_cnn(e, x), e("Flatten", x)], ["N", 3, 8, 8], "--logits"),
        (lambda e, x: e("MatMul", x, normal(7, 2)), ["N", 7], "not a batch of grey or colour"),
        (lambda e, x: e("NoSuchOperator", x), ["N", 3, 8, 8], "NoSuchOperator"),
    ],
)
def test_what_is_no_classifier_is_refused(network, body, shape, message):
    with pytest.raises(ScanError, match=message):
        network(body, shape)


def test_an_unknown_layer_lists_the_known_ones(network):
    with pytest.raises(ScanError, match="Layers for --layer: bdscan_Conv"):
        OrtEngine(network(small_cnn)).cut("nowhere")


def test_a_file_may_have_the_names_that_this_run_would_give(network, expected, monkeypatch):
    """As a file that another run repaired does."""

    def named_by_another_run(emit, x):
        monkeypatch.setattr(edit, "_numbers", itertools.count(10**9))
        logits = small_cnn(emit, x)
        for _ in range(60):
            logits = emit("Add", logits, 0.0)
        monkeypatch.setattr(edit, "_numbers", itertools.count(10**9))
        return logits

    found = network(named_by_another_run)
    assert_same(found, expected)
    assert not any(edit.is_ours(node) for node in found.model.graph if node.op_type == "Conv")


@pytest.mark.parametrize("stride", [1, 2], ids=["square", "oblong"])
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [0, 2, 3, 1]])
def test_channels_are_pooled_whether_they_come_first_or_last(network, order, stride):
    gains, size = normal(5, 3, 1, 1), 320 // stride

    def body(e, x):
        layer = e("Transpose", e("Conv", x, gains, strides=[1, stride]), perm=order)
        # Reading the layer twice keeps it the last cut point of its depth.
        flat = e("Flatten", layer)
        return e(
            "Add",
            e("MatMul", flat, normal(size, 4)),
            e("MatMul", e("Flatten", e("Abs", layer)), normal(size, 4, seed=2)),
        )

    maps = np.einsum("oc,nchw->nohw", gains[..., 0, 0], IMAGES[..., ::stride])
    pooled = OrtEngine(network(body)).features(IMAGES).early_channels
    np.testing.assert_allclose(pooled, np.hstack([maps.mean((2, 3)), maps.max((2, 3))]), atol=1e-4)


def test_a_dense_network_shows_its_input_as_the_middle_layer(network):
    first = normal(192, 6)

    def body(e, x):
        return e("MatMul", e("Relu", e("MatMul", e("Flatten", x), first)), normal(6, 4))

    features, flat = OrtEngine(network(body)).features(IMAGES), IMAGES.reshape(7, -1)
    np.testing.assert_allclose(features.middle, flat)
    np.testing.assert_allclose(features.last, np.maximum(flat @ first, 0), atol=1e-4)


def test_the_middle_layer_comes_before_the_dense_ones(network):
    gains = normal(2, 3, 1, 1)

    def body(e, x):
        x = e("Flatten", e("Conv", x, gains))
        for inputs, outputs in itertools.pairwise([128, 9, 8, 7, 4]):
            x = e("Tanh", e("MatMul", x, normal(inputs, outputs)))
        return x

    features = OrtEngine(network(body)).features(IMAGES)
    assert (features.middle.shape[1], features.last.shape[1]) == (128, 7)
