"""Seeded random graphs with functions, subgraphs, old opsets and unusual attributes.

onnxruntime on the untouched file is the oracle for the graph that would be scanned.
"""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import helper, numpy_helper
from scipy.special import softmax

from bdscan.engines.ort import OrtEngine
from bdscan.graph.load import load
from bdscan.graph.network import open_model, prepare
from bdscan.graph.original import Original
from bdscan.graph.untouched import Untouched

OPSETS = [7, 8, 9, 10, 11, 12, 13, 14, 15, 17, 18, 19, 20, 21, 22, 23, 24, 25]
MS = "com.microsoft"


class Writer:
    """Each layer keeps the shape [N, 4, 6, 6]."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.opset = OPSETS[seed % len(OPSETS)]
        self.imports = [
            helper.make_opsetid(*pair) for pair in (("", self.opset), (MS, 1), ("f", 1))
        ]
        self.nodes, self.functions, self.used, self.count = [], [], set(), 0

    def name(self):
        self.count += 1
        return f"v{self.count}"

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def normal(self, *shape):
        return self.rng.normal(size=shape).astype(np.float32)

    def op(self, op_type, *inputs, outputs=1, **attributes):
        inputs = [x if isinstance(x, str) else self.constant(x) for x in inputs]
        names = [self.name() for _ in range(outputs)]
        self.nodes.append(helper.make_node(op_type, inputs, names, **attributes))
        return names[0]

    def constant(self, array):
        array = np.asarray(array, np.float32 if isinstance(array, float) else None)
        return self.op("Constant", value=numpy_helper.from_array(array))

    def nested(self, x, depth):
        outer, self.nodes = self.nodes, []
        y = self.op("Identity", self.layers(x, depth + 1))
        inner, self.nodes = self.nodes, outer
        return inner, y

    def layers(self, x, depth=0):
        for _ in range(2 if depth else 5):
            offered = [n for n, (first, _) in LAYERS.items() if first <= self.opset]
            name = self.pick(*(n for n in offered if depth < 2 or n not in NESTING))
            self.used.add(name)
            x = LAYERS[name][1](self, x, depth)
        return x


def conv(w, x, _):
    group, dilation = w.pick(1, 2, 4), w.pick(1, 2)
    padding = {"dilations": [dilation] * 2, "pads": [dilation, 0, dilation, 2 * dilation]}
    padding = w.pick(padding, {"auto_pad": "SAME_LOWER"})
    return w.op("Conv", x, w.normal(4, 4 // group, 3, 3) / 4, group=group, **padding)


def pool(w, x, _):
    extra = {"count_include_pad": w.pick(0, 1)} | ({"ceil_mode": 1} if w.opset >= 10 else {})
    return w.op("AveragePool", x, kernel_shape=[3, 2], pads=[2, 0, 0, 1], **extra)


def batch_norm(w, x, _):
    statistics = w.normal(4), w.normal(4), w.normal(4), 1 + w.normal(4) ** 2
    return w.op("BatchNormalization", x, *statistics, epsilon=w.pick(1e-5, 0.5))


def standardised_weights(w, x, _):
    operands = 3 * w.normal(1, 4, 4) + 1, w.normal(4) / 2, w.normal(4), w.normal(4), np.ones(4, "f")
    weights = w.op("BatchNormalization", *operands, epsilon=0.1, training_mode=1, outputs=3)
    return w.op("Conv", x, w.op("Reshape", weights, [4, 4, 1, 1]))


def layer_norm(w, x, depth):
    """Before opset 17 it is onnxruntime's own, and can crash it inside a function."""
    return x if depth and w.opset < 17 else w.op("LayerNormalization", x, w.normal(6, 6), axis=2)


def clip(w, x, _):
    return w.op("Clip", x, min=-0.7) if w.opset < 11 else w.op("Clip", x, "", 0.7)


def pad(w, x, _):
    mode, pads = w.pick("constant", "reflect", "edge"), [0, 0, 2, 0, 0, 0, 0, 1]
    if w.opset < 11:
        x = w.op("Pad", x, pads=pads, mode=mode)
    elif w.opset < 18:
        x = w.op("Pad", x, pads, mode=mode)
    else:
        x = w.op("Pad", x, [0, 2, 1, 0], "", [-1, 2], mode=mode)
    return w.op("MaxPool", x, kernel_shape=[3, 2])


def dropout(w, x, _):
    return w.op("Dropout", x, ratio=0.3) if w.opset < 12 else w.op("Dropout", x, 0.3, np.False_)


def attention(w, x, _):
    options = [{}, {"scale": 0.1}, {"is_causal": 1}, {"softcap": 0.5}]
    options += [{"left_window_size": 1}, {"right_window_size": 0}] * (w.opset >= 25)
    return w.op("Attention", x, x, x, **w.pick(*options))


def fused_matmul(w, x, _):
    flags = {"transA": w.pick(0, 1), "transB": w.pick(0, 1)}
    return w.op("FusedMatMul", x, w.normal(6, 6), alpha=0.3, domain=MS, **flags)


def function(w, x, depth):
    """Its attribute comes from the call, or from a default."""
    nodes, y = w.nested(argument := w.name(), depth)
    last = helper.make_node("LeakyRelu", [y], [result := w.name()])
    last.attribute.add(name="alpha", ref_attr_name="slope", type=onnx.AttributeProto.FLOAT)
    made = helper.make_function("f", w.name(), [argument], [result], [*nodes, last], w.imports)
    made.attribute_proto.append(helper.make_attribute("slope", 0.6))
    w.functions.append(made)
    return w.op(made.name, x, domain="f", **w.pick({}, {"slope": 0.2}))


def shadow(w, x, _):
    if all(made.name != "Tanh" for made in w.functions):
        nodes = [helper.make_node("Neg", ["a"], ["b"])]
        w.functions.append(helper.make_function("", "Tanh", ["a"], ["b"], nodes, w.imports))
    return w.op("Tanh", x)


def untyped(name):
    return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, None)


def branch(w, x, depth):
    arms = {}
    for arm in ("then_branch", "else_branch"):
        nodes, y = w.nested(x, depth)
        arms[arm] = helper.make_graph(nodes, w.name(), [], [untyped(y)])
    return w.op("If", w.op("Greater", 0.0, w.pick(-1.0, 1.0)), **arms)


def loop(w, x, depth):
    trip, going, state, still = (w.name() for _ in range(4))
    nodes, y = w.nested(state, depth)
    scalars = [(trip, onnx.TensorProto.INT64), (going, onnx.TensorProto.BOOL)]
    inputs = [*(helper.make_tensor_value_info(*pair, []) for pair in scalars), untyped(state)]
    outputs = [helper.make_tensor_value_info(still, onnx.TensorProto.BOOL, []), untyped(y)]
    nodes.append(helper.make_node("Identity", [going], [still]))
    return w.op("Loop", 2, np.True_, x, body=helper.make_graph(nodes, w.name(), inputs, outputs))


# By name, the first opset that has it, and how to write it.
LAYERS = {
    "conv": (7, conv),
    "pool": (7, pool),
    "batch norm": (7, batch_norm),
    "standardised weights": (14, standardised_weights),
    "clip": (7, clip),
    "pad": (7, pad),
    "dropout": (7, dropout),
    "softmax": (7, lambda w, x, _: w.op("Add", x, w.op("Softmax", x, axis=w.pick(1, 2, 3)))),
    "selu": (7, lambda w, x, _: w.op("Selu", x, alpha=0.4, gamma=0.9)),
    "layer norm": (7, layer_norm),
    "quick gelu": (7, lambda w, x, _: w.op("QuickGelu", x, alpha=0.8, domain=MS)),
    "fused matmul": (7, fused_matmul),
    "gelu": (20, lambda w, x, _: w.op("Gelu", x, approximate=w.pick("none", "tanh"))),
    "rms": (23, lambda w, x, _: w.op("RMSNormalization", x, w.normal(6), epsilon=0.3)),
    "attention": (23, attention),
    "function": (7, function),
    "shadow": (7, shadow),
    "if": (7, branch),
    "loop": (11, loop),
}
NESTING = ("function", "if", "loop")
SEEDS = range(4 * len(OPSETS))


def random_model(seed):
    w = Writer(seed)
    x = w.op("Flatten", w.layers(w.op("Conv", "x", w.normal(4, 3, 1, 1))))
    z = w.op("Gemm", x, w.normal(5, 144) / 12, w.normal(5), transB=1, alpha=0.7, beta=1.3)
    y = w.op(end := w.pick("Softmax", "Identity"), z)
    image = helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, [w.pick("N", 1), 3, 6, 6])
    graph = helper.make_graph(w.nodes, "random", [image], [untyped(y)])
    model = helper.make_model(graph, opset_imports=w.imports, functions=w.functions, ir_version=10)
    return model, end, w.used


def test_the_seeds_cover_every_layer():
    assert set().union(*(random_model(seed)[2] for seed in SEEDS)) == set(LAYERS)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_scanned_graph_computes_what_the_file_does(seed, tmp_path):
    model, end, _ = random_model(seed)
    onnx.save(model, path := tmp_path / "model.onnx")
    x = np.random.default_rng(seed).random((3, 3, 6, 6), np.float32)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    expected = np.concatenate([session.run(None, {"x": image[None]})[0] for image in x])

    network = prepare(open_model(loaded := load(path)), "nchw", (3, 6, 6))
    logits = OrtEngine(network, threads=1).logits(x)
    ours = softmax(logits, 1) if end == "Softmax" else logits
    np.testing.assert_allclose(ours, expected, rtol=1e-3, atol=1e-4)

    file = Untouched(Original.of(loaded).content, network.interface)
    assert file.gaps(rows := file.run(x), logits, rounds=False).max() < 1e-3
    assert file.gaps(rows, logits + np.eye(5)[logits.argmin(1)] * 40, rounds=False).min() > 0.1
