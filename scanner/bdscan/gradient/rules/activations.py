"""Functions of one tensor, element by element: the gradient is `g` times a slope."""

import math
from collections.abc import Callable

import onnx_ir as ir

from bdscan.gradient.table import Step, rule
from bdscan.graph import edit

Slope = Callable[[Step], edit.Operand]


def slope(op_type: str) -> Callable[[Slope], Slope]:
    def register(function: Slope) -> Slope:
        rule(op_type)(lambda s: s.emit("Mul", s.g, function(s)))
        return function

    return register


def _one_minus_square(s: Step, value: ir.Value) -> ir.Value:
    return s.emit("Sub", 1.0, s.emit("Mul", value, value))


def _bell(s: Step, width: float, height: float) -> ir.Value:
    return s.emit("Mul", s.emit("Exp", s.emit("Mul", s.emit("Mul", s.x, s.x), -width)), height)


def _unsaturated(s: Step, unit: ir.Value) -> ir.Value:
    return s.positive(s.emit("Mul", unit, s.emit("Sub", 1.0, unit)))


slope("Relu")(lambda s: s.positive(s.y))
slope("ThresholdedRelu")(lambda s: s.positive(s.emit("Sub", s.x, s.attribute("alpha", 1.0))))
slope("Sigmoid")(lambda s: s.emit("Mul", s.y, s.emit("Sigmoid", s.emit("Neg", s.x))))
slope("Tanh")(lambda s: _one_minus_square(s, s.y))
slope("Softplus")(lambda s: s.emit("Sigmoid", s.x))
slope("Softsign")(lambda s: s.emit("Pow", s.emit("Add", s.emit("Abs", s.x), 1.0), -2.0))
slope("Erf")(lambda s: _bell(s, 1.0, 2 / math.sqrt(math.pi)))
slope("Exp")(lambda s: s.y)
slope("Log")(lambda s: s.emit("Reciprocal", s.x))
slope("Sqrt")(lambda s: s.emit("Div", 0.5, s.emit("Max", s.y, 1e-20)))
slope("Reciprocal")(lambda s: s.emit("Neg", s.emit("Mul", s.y, s.y)))
slope("Abs")(lambda s: s.emit("Sign", s.x))
slope("Neg")(lambda s: -1.0)
slope("Sin")(lambda s: s.emit("Cos", s.x))
slope("Cos")(lambda s: s.emit("Neg", s.emit("Sin", s.x)))


@rule("Sign", "Floor", "Ceil", "Round")
def _flat(s: Step) -> None:
    return None


@slope("LeakyRelu")
def _leaky_relu(s: Step) -> ir.Value:
    alpha = s.attribute("alpha", 0.01)
    return s.emit("Add", s.emit("Mul", s.positive(s.x), 1 - alpha), alpha)


@rule("PRelu")
def _prelu(s: Step) -> ir.Value:
    s.only_first_input()
    return s.emit("Where", s.emit("Greater", s.x, 0.0), s.g, s.emit("Mul", s.g, s.input(1)))


def _exponential(s: Step, above: float, offset: float) -> ir.Value:
    return s.emit("Where", s.emit("Greater", s.y, 0.0), above, s.emit("Add", s.y, offset))


@slope("Elu")
def _elu(s: Step) -> ir.Value:
    alpha = s.attribute("alpha", 1.0)
    if alpha == 1:
        return s.emit("HardSigmoid", s.y, alpha=1.0, beta=1.0)
    return _exponential(s, 1.0, alpha)


@slope("Selu")
def _selu(s: Step) -> ir.Value:
    gamma = s.attribute("gamma", 1.0507009873554805)
    return _exponential(s, gamma, gamma * s.attribute("alpha", 1.6732632423543772))


@slope("Celu")
def _celu(s: Step) -> ir.Value:
    return s.emit("HardSigmoid", s.y, alpha=1 / s.attribute("alpha", 1.0), beta=1.0)


@slope("HardSigmoid")
def _hard_sigmoid(s: Step) -> ir.Value:
    return s.emit("Mul", _unsaturated(s, s.y), s.attribute("alpha", 0.2))


@slope("HardSwish")
def _hard_swish(s: Step) -> ir.Value:
    """Only of operators that keep onnxruntime's blocked layout."""
    gate = s.emit("HardSigmoid", s.x, alpha=1 / 6, beta=0.5)
    inside = s.emit("HardSigmoid", s.emit("Mul", s.x, s.x), alpha=-(2.0**40), beta=9 * 2.0**40)
    rising = s.emit("HardSigmoid", inside, alpha=1 / 6, beta=0.0)
    return s.emit("Add", gate, s.emit("Mul", s.x, rising))


@slope("Mish")
def _mish(s: Step) -> ir.Value:
    gate = s.emit("Tanh", s.emit("Softplus", s.x))
    inner = s.emit("Mul", s.x, s.emit("Sigmoid", s.x))
    return s.emit("Add", gate, s.emit("Mul", inner, _one_minus_square(s, gate)))


@rule("Clip")
def _clip(s: Step) -> ir.Value:
    s.only_first_input()
    g = s.g
    source, low, high = s.x.producer(), *(edit.constant(edit.optional(s.node, i)) for i in (1, 2))
    if (
        source
        and source.op_type == "Conv"
        and low is not None
        and high is not None
        and high - low < 1e6
    ):
        # From the output alone, so that the Conv and the Clip fuse. Powers of two scale exactly.
        for bound, gain in ((low.item(), 2.0**40), (high.item(), -(2.0**40))):
            inside = s.emit("HardSigmoid", s.y, alpha=gain, beta=-gain * bound)
            g = s.emit("Mul", g, inside)
            g.type, g.shape = s.y.type, s.y.shape
        return g
    # A value exactly on a bound passes its gradient. Black pixels sit on a quantised input's.
    return s.emit("Mul", g, s.equal(s.x, s.y))
