"""Operators that combine tensors element by element, with broadcasting."""

import onnx_ir as ir

from bdscan.gradient.table import Step, rule


@rule("Identity", "Cast", "CastLike")
def _identity(s: Step) -> ir.Value | None:
    return None if s.index else s.g


@rule("Add", "Sum", "Expand")
def _add(s: Step) -> ir.Value:
    return s.unbroadcast(s.g)


@rule("Mean")
def _mean(s: Step) -> ir.Value:
    return s.unbroadcast(s.emit("Div", s.g, len(s.node.inputs)))


@rule("Sub")
def _sub(s: Step) -> ir.Value:
    g = s.unbroadcast(s.g)
    return s.emit("Neg", g) if s.index else g


@rule("Mul")
def _mul(s: Step) -> ir.Value:
    return s.unbroadcast(s.emit("Mul", s.g, s.input(1 - s.index)))


@rule("Div")
def _div(s: Step) -> ir.Value:
    g = s.emit("Div", s.g, s.input(1))
    return s.unbroadcast(s.emit("Neg", s.emit("Mul", g, s.y)) if s.index else g)


@rule("Pow")
def _pow(s: Step) -> ir.Value:
    if s.index:
        slope = s.emit("Mul", s.y, s.emit("Log", s.input(0)))
    else:
        power = s.emit("Cast", s.input(1), to=ir.DataType.FLOAT)
        slope = s.emit("Mul", power, s.emit("Pow", s.x, s.emit("Sub", power, 1.0)))
    return s.unbroadcast(s.emit("Mul", s.g, slope))


@rule("Max", "Min")
def _extreme(s: Step) -> ir.Value:
    wins = [s.equal(s.input(i), s.y) for i in range(len(s.node.inputs))]
    share = s.emit("Div", wins[s.index], s.emit("Sum", *wins))
    return s.unbroadcast(s.emit("Mul", s.g, share))


@rule("Where")
def _where(s: Step) -> ir.Value:
    branches = (s.g, 0.0) if s.index == 1 else (0.0, s.g)
    return s.unbroadcast(s.emit("Where", s.input(0), *branches))
