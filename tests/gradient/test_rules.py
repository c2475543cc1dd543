"""Every rule against an oracle that shares no code with it: finite differences."""

import itertools

import numpy as np
import onnx_ir as ir
import pytest

from bdscan.gradient.backward import backward
from bdscan.gradient.table import RULES, NoGradient
from bdscan.graph import edit
from bdscan.graph.trace import trace
from bdscan.support import runtime
from tests.graphs import build, normal

STEP = 4e-3


def spaced(shape):
    """Values in -4..4 that keep clear of each other and of every kink that the cases have."""
    count = int(np.prod(shape))
    grid = np.concatenate([k / 2 + np.arange(0.02, 0.485, 0.01) for k in range(-8, 8)])
    rng = np.random.default_rng(0)
    return np.resize(rng.permutation(grid), count).reshape(shape).astype(np.float32)


def check(body, shape, opset=18):
    """Compare the gradient element by element, at a batch size that tracing did not see."""
    model = build(body, ["N", *shape], opset=opset)
    forward = runtime.open_session(model, threads=1, optimise=False)
    x = spaced((4, *shape))
    weights = normal(*forward.run(None, {"x": x})[0].shape, seed=2)

    trace(model, [2, 3])
    graph = model.graph
    seed = edit.Builder(graph).constant(weights)
    edit.set_outputs(model, backward(graph, graph.inputs[:1], graph.outputs[0], seed))
    [ours] = runtime.open_session(model, threads=1).run(None, {"x": x})

    expected = np.zeros(x.shape)
    for index in np.ndindex(x.shape):
        nudge = np.zeros_like(x)
        nudge[index] = STEP
        above, below = (forward.run(None, {"x": x + sign * nudge})[0] for sign in (1, -1))
        expected[index] = ((above.astype(float) - below) * weights).sum() / (2 * STEP)
    assert ours.shape == x.shape
    np.testing.assert_allclose(ours, expected, atol=4e-3 * np.abs(expected).max() + 1e-6)


CASES = []


def case(name, shape, body, opset=18, label=""):
    CASES.append(pytest.param(name, body, shape, opset, id=f"{name}{label}"))


def op(name, shape, *operands, opset=18, **attributes):
    """The operator on the input and some constants."""
    case(name, shape, lambda e, x: e(name, x, *operands, **attributes), opset, attributes or "")


def f32(*values):
    return np.array(values, np.float32)


for name in "Relu Sigmoid Tanh Softplus Softsign Erf Exp Abs Neg Sin Cos Elu Selu Celu".split():
    op(name, [12])
for name in "HardSwish Mish LeakyRelu ThresholdedRelu HardSigmoid Identity".split():
    op(name, [12])
for name in "Sign Floor Ceil Round".split():
    op(name, [6])
for name in "Log Sqrt Reciprocal".split():
    case(name, [6], lambda e, x, name=name: e(name, e("Add", x, 5.0)))
for name in "Elu Selu Celu LeakyRelu ThresholdedRelu HardSigmoid".split():
    op(name, [12], alpha=0.5)
op("Clip", [12], 0.0, 2.0)
op("Clip", [12], None, 1.0)
op("PRelu", [3, 2, 2], normal(3, 1, 1))
op("Cast", [3], to=1)
op("CastLike", [3], 1.0)

for name in "Add Sub Mul Div Max Min Sum Mean Pow".split():

    def both(e, x, name=name, swap=False):
        a, b = e("Add", x, 5.0), e("Add", e("ReduceMean", x, [1]), 5.03)
        a, b = (e("Div", v, 4.0) for v in (a, b))
        return e(name, *((b, a) if swap else (a, b)))

    case(name, [3, 2], both)
    case(name, [3, 2], lambda e, x, both=both: both(e, x, swap=True), label="-swapped")
op("Add", [1, 3], normal(2, 1, 5, 3))
op("Mul", [3, 1], normal(3, 4))
op("Pow", [5], np.array(2))
op("Expand", [1, 3], [1, 4, 3])
case("Where", [6], lambda e, x: e("Where", e("Greater", x, 0.0), x, e("Sin", x)))

op("MatMul", [3], normal(3, 5))
op("MatMul", [2, 3], normal(3))
op("MatMul", [1, 2, 3], normal(2, 3, 5))
case("MatMul", [3, 2], lambda e, x: e("MatMul", normal(5, 3), x))
case("MatMul", [3, 2], lambda e, x: e("MatMul", normal(3), x))
case("MatMul", [2, 3, 2], lambda e, x: e("MatMul", x, e("Transpose", x, perm=[0, 1, 3, 2])))
for a, b in itertools.product((0, 1), repeat=2):

    def gemm(e, x, a=a, b=b):
        left, right = e("Transpose", x) if a else x, e("Sin", x if b else e("Transpose", x))
        bias = e("ReduceSum", x, [1])
        return e("Gemm", left, right, bias, transA=a, transB=b, alpha=0.5, beta=2.0)

    case("Gemm", [3], gemm, label=(a, b))
op("Einsum", [2, 3], normal(3, 5), equation="...j,jk->...k")
case("Einsum", [2, 3], lambda e, x: e("Einsum", x, e("Sin", x), equation="bid,bjd->bij"))

for kernel, strides, pads, (group, dilation) in itertools.product(
    [(1, 1), (3, 3), (2, 3)],
    [[1, 1], [2, 2], [3, 3], [2, 1]],
    [[0, 0, 0, 0], [1, 1, 1, 1], [0, 2, 3, 0]],
    [(1, 1), (1, 2), (2, 1)],
):
    attributes = {"strides": strides, "pads": pads, "group": group, "dilations": [dilation] * 2}
    op("Conv", [2, 6, 5], normal(4, 2 // group, *kernel), **attributes)
for mode in ("SAME_UPPER", "SAME_LOWER", "VALID"):
    op("Conv", [2, 6, 5], normal(3, 2, 3, 2), normal(3), auto_pad=mode, strides=[2, 2])
    op("MaxPool", [1, 6, 5], kernel_shape=[3, 3], auto_pad=mode, strides=[2, 2])
    op("MaxPool", [1, 6, 5], kernel_shape=[2, 2], auto_pad=mode, strides=[2, 2])
    op("AveragePool", [1, 6, 5], kernel_shape=[3, 2], auto_pad=mode, strides=[2, 2])
op("Conv", [1, 8, 8], normal(3, 1, 4, 4), strides=[4, 4])
op("Conv", [1, 9, 9], normal(3, 1, 7, 7), strides=[2, 2], pads=[3] * 4)
for side, kernel, pads in [(4, 3, [1] * 4), (5, 3, [0, 0, 1, 1]), (5, 2, [0] * 4), (6, 5, [2] * 4)]:
    op("Conv", [16, side, 5], normal(2, 16, kernel, kernel) / 4, strides=[2, 2], pads=pads)
for channels, kernel, pads in [(1, 5, [2] * 4), (3, 3, [0] * 4), (6, 5, [4, 0, 1, 3])]:
    op("Conv", [channels, 7, 6], normal(2, channels, kernel, kernel) / 4, pads=pads)
for height, width, kernel, ceil in [(4, 4, 2, 0), (5, 4, 2, 0), (5, 5, 2, 1), (5, 4, 3, 0)]:
    window = {"kernel_shape": [kernel] * 2, "strides": [kernel] * 2, "ceil_mode": ceil}
    op("MaxPool", [16, height, width], **window)
case(
    "Clip",
    [1, 4, 4],
    lambda e, x: e("Clip", e("Conv", x, f32(1, 2)[:, None, None, None]), 0.0, 3.0),
)
op("Conv", [2, 9], normal(3, 2, 3), strides=[2], pads=[1, 0])
op("ConvTranspose", [2, 3, 3], normal(2, 3, 3, 3))
op("ConvTranspose", [2, 3, 3], normal(2, 2, 3, 3), strides=[2, 2], pads=[1] * 4, group=2)
op("ConvTranspose", [2, 3, 3], normal(2, 1, 3, 3), strides=[2, 2], output_padding=[1, 1])

for (kernel, stride), pad, ceil in itertools.product(
    [(2, 2), (3, 2), (3, 1), (3, 3)], (0, 1), (0, 1)
):
    window = {"kernel_shape": [kernel] * 2, "strides": [stride] * 2, "pads": [pad] * 4}
    op("MaxPool", [2, 6, 5], ceil_mode=ceil, **window)
    for include in (0, 1):
        op("AveragePool", [2, 6, 5], ceil_mode=ceil, count_include_pad=include, **window)
op("MaxPool", [1, 6, 5], kernel_shape=[2, 2], dilations=[2, 2])
op("MaxPool", [2, 7], kernel_shape=[2], strides=[2])
op("AveragePool", [2, 7], kernel_shape=[2], strides=[2])
op("GlobalAveragePool", [2, 3, 4])
op("GlobalMaxPool", [2, 3, 4])

for name, keep in itertools.product("Sum Mean Max Min SumSquare L1 L2 LogSumExp".split(), (0, 1)):
    op(f"Reduce{name}", [2, 3, 2], [1, -1], keepdims=keep)
for name, axis in itertools.product(("Softmax", "LogSoftmax"), (1, -1)):
    op(name, [3, 4], axis=axis)

op("BatchNormalization", [3, 2, 2], normal(3), normal(3), normal(3), f32(1, 2, 3), epsilon=0.1)
op("BatchNormalization", [3], normal(3), normal(3), normal(3), f32(1, 2, 3))
op("LayerNormalization", [2, 5], normal(5), normal(5))
op("LayerNormalization", [2, 5], normal(2, 5), axis=1, epsilon=0.5)
op("InstanceNormalization", [2, 3, 3], normal(2), normal(2))
op("GroupNormalization", [4, 2, 2], normal(4), normal(4), num_groups=2, opset=21)
op("LpNormalization", [5], p=1)
op("LpNormalization", [5, 2], axis=1)
op("LRN", [5, 2, 2], size=3, alpha=0.5, beta=0.6, bias=2.0)

op("Reshape", [2, 6], [-1, 3, 2])
op("Flatten", [2, 3], axis=2)
op("Squeeze", [1, 3], [1])
op("Unsqueeze", [3], [1])
op("Transpose", [2, 3, 4], perm=[0, 3, 1, 2])
op("Transpose", [2, 3])
op("Tile", [2, 3], [1, 2, 3])
op("SpaceToDepth", [2, 4, 2], blocksize=2)
op("DepthToSpace", [8, 1, 2], blocksize=2)
op("DepthToSpace", [8, 1, 2], blocksize=2, mode="CRD")
case("Concat", [2, 3], lambda e, x: e("Concat", x, e("Sin", x), x, axis=-1))
case("Split", [6], lambda e, x: e("Mul", *e.several(3, "Split", x, [2, 2, 2], axis=1)[::2]))
op("Slice", [5, 6], [1, -4], [4, 99], [1, 2])
op("Slice", [5, 6], [0, 0, 1], [2**31, 5, 6], [0, 1, 2], [1, 2, 3])
op("Slice", [5], [-1], [-99], [1], [-2])
op("Gather", [4, 2], np.array(-1), axis=1)
op("Gather", [4, 2], np.array([[3, 0], [0, 1]]), axis=1)
op("Gather", [2, 4], np.array([2, 0, 1]), axis=-1)
op("GatherElements", [4], np.array([[3, 3, 1], [0, 1, 2]]), axis=1)
op("GatherND", [4, 2], np.array([[0, 1], [1, 3], [0, 1]]))
op("Pad", [3, 3], [0, 1, -1, 0, 2, 1], 2.0)
op("Pad", [3, 3], [1, 2], None, [2])
for mode in ("reflect", "edge", "wrap"):
    op("Pad", [3, 4], [0, 1, 2, 0, 2, 1], mode=mode, opset=19)
for mode, corners in itertools.product(
    ("nearest", "linear", "cubic"), ("half_pixel", "align_corners", "asymmetric")
):
    options = {"mode": mode, "coordinate_transformation_mode": corners}
    op("Resize", [1, 3, 4], None, f32(1, 1, 2, 2), **options)
op("Resize", [1, 6, 4], None, None, [4, 7], mode="linear", axes=[2, 3])
# onnxruntime makes 7 of 10 * 0.7 and ONNX's reference 6. A scale of 1.2 on 3 changes no length.
for mode in ("nearest", "linear", "cubic"):
    op("Resize", [1, 10, 3], None, f32(1, 1, 0.7, 1.2), mode=mode)
op("Resize", [1, 10, 4], None, f32(0.7), mode="linear", axes=[-2], antialias=1)
op("Resize", [5, 4, 2], None, f32(1, 0.7, 1.5, 1), mode="linear")


def channels_last(body):
    """Between two Transposes, which onnxruntime's optimiser moves through what they enclose."""

    def enclosed(e, x):
        return e("Transpose", body(e, e("Transpose", x, perm=[0, 2, 3, 1])), perm=[0, 3, 1, 2])

    return enclosed


def blue_first(e, x):
    return e("Concat", *(e("Slice", x, [i], [i + 1], [3]) for i in (2, 1, 0)), axis=3)


case("Slice", [3, 3, 4], channels_last(blue_first), label="-nhwc")
case(
    "Slice", [3, 4, 4], channels_last(lambda e, x: e("Slice", x, [1], [4], [1], [2])), label="-rows"
)


@pytest.mark.parametrize(("name", "body", "shape", "opset"), CASES)
def test_rule_matches_finite_differences(name, body, shape, opset):
    check(body, shape, opset)


def test_every_rule_has_a_case():
    assert {param.values[0] for param in CASES} == set(RULES)


def gradient_of_sum(body, x):
    model = build(body, ["N", *x.shape[1:]])
    trace(model, [2, 3])
    graph, emit = model.graph, edit.Builder(model.graph)
    ones = emit("Expand", 1.0, emit("Shape", graph.outputs[0]))
    edit.set_outputs(model, backward(graph, graph.inputs[:1], graph.outputs[0], ones))
    return runtime.open_session(model).run(None, {"x": x})[0]


@pytest.mark.parametrize("channels", [1, 16])
def test_equal_values_in_a_pooling_window_share_its_gradient(channels):
    def pool(e, x):
        return e("MaxPool", x, kernel_shape=[2, 2], strides=[2, 2])

    found = gradient_of_sum(pool, f32([[[1, 1], [0, 0]]] * channels))
    assert found.ravel().tolist() == [0.5, 0.5, 0, 0] * channels


def test_a_missing_rule_names_its_operator():
    with pytest.raises(NoGradient, match="operator Atan"):
        gradient_of_sum(lambda e, x: e("Atan", x), normal(1, 3))


def test_an_operator_off_the_path_needs_no_rule():
    def body(e, x):
        size = e("Cast", e("Shape", x, end=1), to=ir.DataType.FLOAT)
        return e("Mul", x, e("Atan", size))

    np.testing.assert_allclose(gradient_of_sum(body, normal(1, 3)), np.pi / 4, rtol=1e-6)
