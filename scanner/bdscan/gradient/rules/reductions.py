"""Operators that sum, average or pick along axes, and Softmax."""

import math

import onnx_ir as ir

from bdscan.gradient.table import NoGradient, Step, rule
from bdscan.graph.edit import dims


def _axes(s: Step) -> list[int]:
    rank = len(dims(s.x))
    if s.node.op_type.startswith("Global"):
        return list(range(2, rank))
    axes = [int(axis) % rank for axis in s.constant(1, [])]
    return axes or ([] if s.attribute("noop_with_empty_axes", 0) else list(range(rank)))


def _kept(s: Step, value: ir.Value) -> ir.Value:
    """`value`, shaped like the output, with the reduced axes put back."""
    axes = _axes(s)
    return value if s.attribute("keepdims", 1) or not axes else s.emit("Unsqueeze", value, axes)


@rule("ReduceSum")
def _sum(s: Step) -> ir.Value:
    return s.emit("Expand", _kept(s, s.g), s.shape_of(s.x))


@rule("ReduceMean")
def _mean(s: Step) -> ir.Value:
    lengths = [dims(s.x)[axis] for axis in _axes(s)]
    if -1 in lengths:
        raise NoGradient(s.node, "over the batch")
    g = s.emit("Div", _kept(s, s.g), math.prod(lengths))
    return s.emit("Expand", g, s.shape_of(s.x))


@rule("ReduceMax", "ReduceMin", "GlobalMaxPool")
def _extreme(s: Step) -> ir.Value:
    wins = s.equal(s.x, _kept(s, s.y))
    ties = s.emit("ReduceSum", wins, _axes(s), noop_with_empty_axes=1)
    return s.emit("Mul", wins, s.emit("Div", _kept(s, s.g), ties))


@rule("ReduceSumSquare")
def _sum_square(s: Step) -> ir.Value:
    return s.emit("Mul", s.x, s.emit("Mul", _kept(s, s.g), 2.0))


@rule("ReduceL1")
def _l1(s: Step) -> ir.Value:
    return s.emit("Mul", s.emit("Sign", s.x), _kept(s, s.g))


@rule("ReduceL2")
def _l2(s: Step) -> ir.Value:
    return s.emit("Mul", s.x, _kept(s, s.emit("Div", s.g, s.emit("Max", s.y, 1e-20))))


@rule("ReduceLogSumExp")
def _log_sum_exp(s: Step) -> ir.Value:
    return s.emit("Mul", s.emit("Exp", s.emit("Sub", s.x, _kept(s, s.y))), _kept(s, s.g))


@rule("Softmax")
def _softmax(s: Step) -> ir.Value:
    total = s.emit("ReduceSum", s.emit("Mul", s.g, s.y), [s.attribute("axis", -1)])
    return s.emit("Mul", s.y, s.emit("Sub", s.g, total))


@rule("LogSoftmax")
def _log_softmax(s: Step) -> ir.Value:
    total = s.emit("ReduceSum", s.g, [s.attribute("axis", -1)])
    return s.emit("Sub", s.g, s.emit("Mul", s.emit("Exp", s.y), total))
