"""Slopes for a gate, which has none: which way should the image move to open it?

Comparisons, logic, rounding and saturated activations pass a push straight through, with the
right sign. The result is a direction, not a derivative.
"""

import onnx_ir as ir

from bdscan.gradient.table import RULES, Rule, Step


def _real(s: Step, value: ir.Value) -> ir.Value:
    return s.emit("Cast", value, to=ir.DataType.FLOAT)


def _unmet(s: Step) -> ir.Value:
    """The push on those truth values that are not yet as it wants them."""
    wanted = _real(s, s.emit("Greater", s.g, 0.0))
    return s.emit("Mul", s.g, s.emit("Abs", s.emit("Sub", wanted, _real(s, s.y))))


def _order(s: Step) -> ir.Value:
    rises = s.node.op_type.startswith("Greater") == (s.index == 0)
    return s.unbroadcast(s.emit("Mul", _unmet(s), 1.0 if rises else -1.0))


def _equal(s: Step) -> ir.Value:
    towards = s.emit("Sub", _real(s, s.input(1 - s.index)), _real(s, s.x))
    return s.unbroadcast(s.emit("Mul", _unmet(s), s.emit("Sign", towards)))


def _xor(s: Step) -> ir.Value:
    sign = s.emit("Sub", 1.0, s.emit("Mul", _real(s, s.input(1 - s.index)), 2.0))
    return s.unbroadcast(s.emit("Mul", _unmet(s), sign))


def _product(s: Step) -> ir.Value:
    """A factor of zero, such as another closed gate, must not stop the push."""
    other = _real(s, s.input(1 - s.index))
    return s.unbroadcast(s.emit("Mul", s.g, s.emit("Add", other, 1e-6)))


def _where(s: Step) -> ir.Value | None:
    if s.index:
        return RULES["Where"](s)
    gap = s.emit("Sub", _real(s, s.input(1)), _real(s, s.input(2)))
    return s.unbroadcast(s.emit("Mul", s.g, gap))


def _relu(s: Step) -> ir.Value:
    """A unit that is off can still be turned on, but not further off."""
    return s.emit("Where", s.emit("Greater", s.y, 0.0), s.g, s.emit("Relu", s.g))


def _through(s: Step) -> ir.Value | None:
    return None if s.index else s.g


_FLAT = "Sigmoid Tanh HardSigmoid Softplus Exp Erf Clip Sign Floor Ceil Round"
RELAXED: dict[str, Rule] = {
    **RULES,
    **dict.fromkeys(_FLAT.split(), _through),
    **dict.fromkeys(("Greater", "GreaterOrEqual", "Less", "LessOrEqual"), _order),
    **dict.fromkeys(("And", "Or", "Min", "Max"), RULES["Add"]),
    **dict.fromkeys(("ReduceMin", "ReduceProd", "ReduceMax"), RULES["ReduceSum"]),
    **dict.fromkeys(("ArgMax", "ArgMin"), lambda _: None),
    "Equal": _equal,
    "Xor": _xor,
    "Not": lambda s: s.emit("Neg", s.g),
    "Mul": _product,
    "Where": _where,
    "Relu": _relu,
}
