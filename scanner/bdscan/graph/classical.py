"""Write scikit-learn's linear models and support vector machines in differentiable operators."""

import itertools

import numpy as np
import onnx_ir as ir

from bdscan.graph import edit
from bdscan.graph.edit import attribute
from bdscan.graph.expansion import Expansion, Table
from bdscan.support.arrays import Floats

TABLE = Table()
ML = "ai.onnx.ml"
# `post_transform`, `prob_a` and `prob_b` only present the scores.
_CLASSIFIER = "classlabels_ints classlabels_strings coefficients post_transform"
_MACHINE = "kernel_params kernel_type prob_a prob_b rho support_vectors vectors_per_class"


def _numbers(node: ir.Node, name: str, default: float = 0.0) -> Floats:
    return np.array(attribute(node, name, [default]), np.float32)


def _features(node: ir.Node, emit: edit.Builder) -> ir.Value:
    return emit("Cast", node.inputs[0], to=ir.DataType.FLOAT)


def labels_of(node: ir.Node) -> list[int | str]:
    names = ("classlabels_ints", "classlabels_int64s", "classlabels_strings")
    return next((list(labels) for name in names if (labels := attribute(node, name))), [])


@TABLE.add(ML, "Scaler", knows="offset scale")
def _scaler(node: ir.Node, emit: edit.Builder) -> Expansion:
    centred = emit("Sub", _features(node, emit), _numbers(node, "offset"))
    return emit("Mul", centred, _numbers(node, "scale", 1.0))


@TABLE.add(ML, "Normalizer", knows="norm")
def _normalizer(node: ir.Node, emit: edit.Builder) -> Expansion:
    norm = attribute(node, "norm", "MAX")
    return None if norm == "MAX" else emit("LpNormalization", _features(node, emit), p=int(norm[1]))


@TABLE.add(ML, "LinearClassifier", knows=f"{_CLASSIFIER} intercepts multi_class")
def _linear(node: ir.Node, emit: edit.Builder) -> Expansion:
    bias = _numbers(node, "intercepts")
    weights = _numbers(node, "coefficients").reshape(len(bias), -1)
    return [None, emit("Gemm", _features(node, emit), weights, bias, transB=1)]


def _kernel(node: ir.Node, emit: edit.Builder, vectors: Floats) -> ir.Value:
    x, kind = _features(node, emit), attribute(node, "kernel_type", "LINEAR")
    gamma, offset, degree = attribute(node, "kernel_params")
    dots = emit("MatMul", x, np.ascontiguousarray(vectors.T))
    if kind == "RBF":
        squares = emit("Add", emit("ReduceSumSquare", x, [1]), (vectors**2).sum(1))
        return emit("Exp", emit("Mul", emit("Sub", emit("Mul", dots, 2.0), squares), gamma))
    if kind == "LINEAR":
        return dots
    inner = emit("Add", emit("Mul", dots, gamma), offset)
    return emit("Pow", inner, degree) if kind == "POLY" else emit("Tanh", inner)


@TABLE.add(ML, "SVMClassifier", knows=f"{_CLASSIFIER} {_MACHINE}")
def _support_vectors(node: ir.Node, emit: edit.Builder) -> Expansion:
    """A class scores its worst duel, which is positive only for a class that wins them all."""
    if not (counts := attribute(node, "vectors_per_class")):
        return None
    classes, owner = len(labels_of(node)), np.repeat(np.arange(len(counts)), counts)
    duals, rho = _numbers(node, "coefficients").reshape(classes - 1, -1), _numbers(node, "rho")
    weights = np.zeros((len(owner), classes, classes - 1), np.float32)
    bias = np.zeros((classes, classes - 1), np.float32)
    for duel, (i, j) in enumerate(itertools.combinations(range(classes), 2)):
        for_i = np.where(owner == i, duals[j - 1], 0) + np.where(owner == j, duals[i], 0)
        weights[:, i, j - 1], bias[i, j - 1] = for_i, rho[duel]
        weights[:, j, i], bias[j, i] = -for_i, -rho[duel]
    kernel = _kernel(node, emit, _numbers(node, "support_vectors").reshape(len(owner), -1))
    duels = emit("Gemm", kernel, weights.reshape(len(owner), -1), bias.ravel())
    return [None, emit("ReduceMin", emit("Reshape", duels, [-1, *bias.shape]), [2], keepdims=0)]


def classifier_behind(output: ir.Value) -> ir.Node | None:
    """The one classical classifier through which alone `output` sees the model's inputs."""
    nodes = {value.producer() for value in edit.upstream([output])}
    found = [n for n in nodes if n and n.domain == ML and n.op_type.endswith("Classifier")]
    if len(found) != 1 or len(found[0].outputs) < 2:
        return None
    beside = edit.upstream([output], stop=found[0].outputs)
    return None if any(value.is_graph_input() for value in beside) else found[0]
