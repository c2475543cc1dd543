"""A shortened graph gives the outputs and the gradient of the graph that it came from."""

import numpy as np
import pytest

from bdscan.gradient.backward import backward
from bdscan.gradient.shortcuts import shortened
from bdscan.graph import edit
from bdscan.graph.trace import trace
from bdscan.support import runtime
from tests.graphs import build, normal

X, KERNEL = 3 * normal(4, 2, 7, 6), normal(3, 2, 3, 3)
AROUND = [0, 0, 1, 0, 0, 0, 2, 1]


def clipped(first, second):
    return lambda e, x: e("Clip", e("Clip", x, *first), *second)


def padded(*operands, mode="constant", **conv):
    return lambda e, x: e("Conv", e("Pad", x, *operands, mode=mode), KERNEL, **conv)


def pooled(**window):
    return lambda e, x: e("MaxPool", e("Relu", x), **window)


def read_twice(e, x):
    return e("Add", e("Clip", first := e("Relu", x), 1.0, 2.0), first)


def also_an_output(e, x):
    return [e("Clip", first := e("Relu", x), 1.0, 2.0), first]


SHORTER = {
    "nested clips": (clipped((-1.0, 2.0), (-2.0, 1.0)), "Clip"),
    "clips with nothing in common": (clipped((2.0, 3.0), (-1.0, 1.0)), "Clip"),
    "three clips": (
        lambda e, x: e("Clip", clipped((0.0, 3.0), (1.0, 4.0))(e, x), 0.0, 2.0),
        "Clip",
    ),
    "relu and clip": (lambda e, x: e("Clip", e("Relu", x), -1.0, 2.0), "Clip"),
    "tiled pooling": (pooled(kernel_shape=[2, 2], strides=[2, 2]), "MaxPool Relu"),
    "padded pooling": (pooled(kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4), "MaxPool Relu"),
    "pad": (padded(AROUND, strides=[2, 2]), "Conv"),
    "pad of a padded conv": (padded(AROUND, 0.0, pads=[0, 1, 1, 0]), "Conv"),
    "pad of a valid conv": (padded(AROUND, auto_pad="VALID"), "Conv"),
    "pad with axes": (padded([1, 2], None, [-1]), "Conv"),
}
AS_THEY_ARE = {
    "bounds out of order": clipped((2.0, 1.0), (-1.0, 3.0)),
    "one bound": clipped((0.0,), (-1.0, 3.0)),
    "read twice": read_twice,
    "also an output": also_an_output,
    "pad with ones": padded(AROUND, 1.0),
    "mirrored pad": padded(AROUND, mode="reflect"),
    "pad that crops": padded([0, 0, -1, 0, 0, 0, 1, 1]),
    "pad of the channels": padded([0, 1, 0, 0, 0, -1, 0, 0]),
    "pad of a conv that pads itself": padded(AROUND, auto_pad="SAME_UPPER"),
}


def traced(body):
    trace(model := build(body, ["N", *X.shape[1:]]), [2, 3])
    return model


def operators(model):
    return [node.op_type for node in model.graph]


def output_and_gradient(model):
    graph = model.graph
    y = graph.outputs[0]
    seed = edit.Builder(graph).constant(normal(len(X), *edit.dims(y)[1:], seed=2))
    edit.set_outputs(model, [y, *backward(graph, graph.inputs[:1], y, seed)])
    return runtime.open_session(model, optimise=False).run(None, {"x": X})


@pytest.mark.parametrize("name", SHORTER)
def test_a_shortcut_changes_no_result(name):
    body, expected = SHORTER[name]
    short = shortened(model := traced(body))
    assert operators(short) == expected.split() != operators(model)
    for ours, theirs in zip(*map(output_and_gradient, (short, model)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("name", AS_THEY_ARE)
def test_what_only_looks_like_one_is_left(name):
    model = traced(AS_THEY_ARE[name])
    assert operators(shortened(model)) == operators(model)


def test_a_forward_pass_keeps_its_relu_beside_the_conv():
    model = traced(SHORTER["tiled pooling"][0])
    assert operators(shortened(model, forward_only=True)) == ["Relu", "MaxPool"]
