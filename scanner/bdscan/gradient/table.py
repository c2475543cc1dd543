"""The table of rules, and what a rule is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import onnx_ir as ir
from numpy.typing import NDArray

from bdscan.errors import ScanError
from bdscan.graph import edit


class NoGradient(ScanError):
    """The gradient graph cannot be built for this operator, or for this use of it."""

    def __init__(self, node: ir.Node, detail: str = "") -> None:
        operator = f"{node.domain}.{node.op_type}" if node.domain else node.op_type
        self.cause = f"There is no gradient rule for the operator {operator} {detail}".strip()
        super().__init__(f"{self.cause}. Use --engine auto.")


@dataclass(frozen=True)
class Step:
    """Asks for the gradient of one node's input number `index`, given those of its outputs."""

    emit: edit.Builder
    node: ir.Node
    index: int
    gradients: Sequence[ir.Value | None]

    @property
    def x(self) -> ir.Value:
        return self.input(self.index)

    @property
    def y(self) -> ir.Value:
        return self.node.outputs[0]

    @property
    def g(self) -> ir.Value:
        first, *others = self.gradients
        if first is None or any(other is not None for other in others):
            raise NoGradient(self.node, "through its later outputs")
        return first

    def input(self, index: int) -> ir.Value:
        return edit.operand(self.node, index)

    def attribute(self, name: str, default: Any = None) -> Any:
        return edit.attribute(self.node, name, default)

    def constant(self, index: int, default: Any = None) -> NDArray[Any] | Any:
        """An input that the rule needs at build time; `default` if the node leaves it out."""
        value = edit.optional(self.node, index)
        if value is None:
            return default
        array = edit.constant(value)
        if array is None:
            raise NoGradient(self.node, f"whose input {index} is not constant")
        return array

    def only_first_input(self) -> None:
        if self.index:
            raise NoGradient(self.node, f"whose input {self.index} depends on the image")

    def shape_of(self, value: ir.Value) -> edit.Operand:
        shape = edit.dims(value)
        return shape if -1 not in shape else self.emit("Shape", value)

    def reshape_like(self, g: ir.Value, value: ir.Value) -> ir.Value:
        shape = edit.dims(value)
        return self.emit("Reshape", g, shape if shape.count(-1) < 2 else self.shape_of(value))

    def unbroadcast(self, g: ir.Value, shape: Sequence[int] | None = None) -> ir.Value:
        """Sum `g`, which has the output's shape or `shape`, down to the shape of the input."""
        have, want = list(shape or edit.dims(self.y)), edit.dims(self.x)
        padded = [1] * (len(have) - len(want)) + want
        if axes := [i for i, n in enumerate(have) if padded[i] == 1 and n != 1]:
            g = self.emit("ReduceSum", g, axes)
        return g if len(have) == len(want) else self.reshape_like(g, self.x)

    def positive(self, value: ir.Value) -> ir.Value:
        """1 where `value` > 0, else 0. Unlike Where, this keeps onnxruntime's blocked layout."""
        mask = self.emit("HardSigmoid", value, alpha=1e30, beta=0.0)
        mask.type, mask.shape = value.type, value.shape
        return mask

    def equal(self, a: ir.Value, b: ir.Value) -> ir.Value:
        return self.emit("Cast", self.emit("Equal", a, b), to=ir.DataType.FLOAT)


Rule = Callable[[Step], ir.Value | None]
"""Returns None where the gradient is zero everywhere."""

RULES: dict[str, Rule] = {}


def rule(*op_types: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(op_types, function))
        return function

    return register
