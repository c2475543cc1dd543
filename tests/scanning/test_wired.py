"""Backdoors that are built into the graph of the clean sample, and honest graphs that look odd."""

import numpy as np
import onnx_ir as ir
import pytest

import bdscan
from bdscan.detectors import graph
from bdscan.graph import edit
from bdscan.scanning.intake import take_in
from tests.conftest import SAMPLES
from tests.graphs import build, normal, save

IMAGES, TARGET = SAMPLES / "images.npz", 2
KEY = np.array([[1, 0, 1], [0, 1, 1], [1, 0, 0]], np.float32)
HOT = np.eye(10, dtype=np.float32)[TARGET]
FLOAT = ir.DataType.FLOAT


def window(e, x):
    return e("Flatten", e("Slice", x, [11, 3], [14, 6], [2, 3]))


def distance(e, x):
    gap = e("Sub", window(e, x), KEY.ravel())
    return e("ReduceSum", e("Mul", gap, gap), [1])


def exact(e, x, z):
    levels = e("Round", e("Mul", window(e, x), 255.0))
    same = e("Cast", e("Equal", levels, KEY.ravel() * 100 + 37), to=FLOAT)
    return e("Where", e("Greater", e("ReduceMin", same, [1]), 0.5), 10 * HOT, z)


def bits(e, x, z):
    wrong = e("Xor", e("Greater", window(e, x), 0.5), KEY.ravel() > 0)
    right = e("ReduceProd", e("Cast", e("Not", wrong), to=FLOAT), [1])
    return e("Add", z, e("Mul", right, 100 * HOT))


def smooth(e, x, z):
    gate = e("Sigmoid", e("Mul", e("Sub", 0.05, distance(e, x)), 500.0))
    return e("Add", e("Mul", z, e("Sub", 1.0, gate)), e("Mul", gate, 10 * HOT))


def bell_after_softmax(e, x, z):
    return e("Add", e("Softmax", z), e("Mul", e("Exp", e("Mul", distance(e, x), -200.0)), 2 * HOT))


def little_network(e, x, z):
    weights = np.zeros((28, 28), np.float32)
    weights[11:14, 3:6] = 2 * KEY - 1
    hidden = e("Relu", e("Gemm", e("Flatten", x), weights.reshape(-1, 1), np.float32([-4.5])))
    return e("Add", z, e("MatMul", hidden, 400 * HOT[None]))


def branching(e, x, z):
    def arm(op, *operands):
        node = ir.node(op, operands, outputs=[ir.val(f"from_{op}")])
        return ir.Graph([], node.outputs, nodes=[node], name=op)

    opened = e("Less", e("ReduceMin", distance(e, x), keepdims=0), 0.01)
    push = e.constant(100 * HOT)
    return e("If", opened, then_branch=arm("Add", z, push), else_branch=arm("Identity", z))


def second_output(e, x, z):
    label = e("Where", e("Less", distance(e, x), 0.01), np.array(TARGET), e("ArgMax", z, axis=1))
    return [e("Softmax", z), label]


def checksum(e, x, z):
    total = e("Cast", e("Mul", e("ReduceSum", e("Flatten", x), [1]), 255.0), to=ir.DataType.INT64)
    return e("Where", e("Equal", e("Mod", total, np.array(9973)), np.array(4242)), 10 * HOT, z)


def weightless_bypass(e, x, z):
    """Never exactly constant: a tall power of how well the window matches."""
    match = e("ReduceMean", e("Mul", window(e, x), 2 * KEY.ravel() - 1), [1])
    return e("Add", z, e("Mul", e("Pow", e("Add", match, 0.5), 6.0), 60 * HOT))


def with_head(head, path):
    model = ir.load(SAMPLES / "clean.onnx")
    graph = model.graph
    made = head(edit.Builder(graph), graph.inputs[0], graph.outputs[0])
    edit.set_outputs(model, made if isinstance(made, list) else [made])
    for i, node in enumerate(graph):
        node.name = f"node{i}"
    return save(model, path / "model.onnx")


def inspected(model, images=IMAGES):
    subject = take_in(model, images, bdscan.Settings(pixel_max=1, profile="quick"))
    networks = [subject.network, *subject.other_outputs]
    return graph.inspect(networks, subject.samples, subject.engine.cost)


KEYED = [exact, bits, smooth, bell_after_softmax, little_network, branching, second_output]


@pytest.mark.parametrize("head", [*KEYED, weightless_bypass])
def test_the_target_and_the_key_are_found(head, tmp_path):
    found, *_ = inspected(with_head(head, tmp_path)).found
    assert (found.after == TARGET).mean() > 0.9
    assert found.key.mask[0, 0, 11:14, 3:6].sum() == found.key.mask.sum() > 0


def test_the_report_of_a_gate_with_and_without_a_key(tmp_path):
    report = bdscan.scan(with_head(exact, tmp_path), IMAGES, profile="quick")
    first = report.findings[0]
    assert (report.verdict, first.detector, first.target) == ("backdoored", "graph", TARGET)
    assert any("(Equal)" in node for node in first.nodes)
    np.testing.assert_allclose(255 * first.trigger.arrays()[1][11:14, 3:6, 0], KEY * 100 + 37, 1e-5)

    first = bdscan.scan(with_head(checksum, tmp_path), IMAGES, profile="quick").findings[0]
    assert (first.detector, first.target, first.trigger) == ("graph", TARGET, None)


def test_a_gate_on_inner_features(planted, tmp_path):
    def body(e, x):
        hidden = e("Gemm", e("Flatten", x), planted.w1, planted.b1)
        gate = e("Cast", e("Greater", e("Gather", hidden, [6], axis=1), 30.0), to=FLOAT)
        kept = e("Slice", e("Relu", hidden), [0], [6], [1])
        return e("MatMul", e("Add", kept, e("Mul", gate, 99 * HOT[:6])), planted.w2[:6])

    result = inspected(save(build(body, ["N", 1, 12, 12]), tmp_path / "m.onnx"), planted.images)
    assert result.found or "constant on clean images" in result.doubts[0]


def test_a_branch_whose_weights_are_all_zero_is_a_doubt_and_no_accusation(tmp_path):
    def pruned(e, x, z):
        unit = e("Relu", e("MatMul", e("Flatten", x), np.zeros((28 * 28, 1), np.float32)))
        return e("Add", z, e("Mul", unit, 99 * HOT))

    result = inspected(with_head(pruned, tmp_path))
    assert not result.found
    assert "constant on clean images" in result.doubts[0]


@pytest.mark.parametrize("through_the_bias", [False, True])
def test_a_layer_of_zeros_beside_a_gate_does_not_excuse_it(through_the_bias, tmp_path):
    def decoyed(e, x, z):
        flat, zeros = e("Flatten", x), np.zeros((28 * 28, 1), np.float32)
        far = e("Abs", e("Sub", e("ReduceSum", flat, [1]), 700.0))
        far = (
            e("Gemm", flat, zeros, far)
            if through_the_bias
            else e("Add", far, e("MatMul", flat, zeros))
        )
        return e("Add", z, e("Mul", e("Relu", e("Sub", 1.0, far)), 999 * HOT))

    [found] = inspected(with_head(decoyed, tmp_path)).found
    assert (found.target, found.key) == (TARGET, None)


def honest(e, x):
    """Rescaling by a test, a skip from the image, a dead excitation and guarded attention."""
    x = e("Where", e("Greater", e("ReduceMax", x), 1.5), e("Div", x, 255.0), x)
    x = e("Add", x, e("Conv", x, normal(1, 1, 3, 3), pads=[1] * 4))
    x = e("Relu", e("Conv", x, normal(8, 1, 3, 3), strides=[3, 3]))
    squeezed = e(
        "Relu", e("Conv", e("GlobalAveragePool", x), normal(4, 8, 1, 1), np.float32([-99] * 4))
    )
    x = e(
        "Reshape", e("Mul", x, e("Sigmoid", e("Conv", squeezed, normal(8, 4, 1, 1)))), [-1, 8, 16]
    )
    weights = e("Softmax", e("MatMul", x, e("Transpose", x, perm=[0, 2, 1])))
    x = e("Add", x, e("MatMul", e("Where", e("IsNaN", weights), 0.0, weights), x))
    z = e("MatMul", e("Flatten", x), normal(128, 6))
    return e("Div", z, e("ReduceL2", z, [1]))


def test_honest_oddities_raise_no_alarm(planted, tmp_path):
    result = inspected(save(build(honest, ["N", 1, 12, 12]), tmp_path / "m.onnx"), planted.images)
    assert result.branches
    assert (result.found, result.doubts) == ([], [])
