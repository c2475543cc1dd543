"""The backward pass."""

from collections.abc import Sequence

import onnx_ir as ir

from bdscan.gradient import rules  # noqa: F401 - importing it fills the table
from bdscan.gradient.table import RULES, NoGradient, Rule, Step
from bdscan.graph import edit

_FLOATS = ir.TensorType(ir.DataType.FLOAT)


def backward(
    graph: ir.Graph,
    xs: Sequence[ir.Value],
    y: ir.Value,
    seed: ir.Value,
    table: dict[str, Rule] = RULES,
) -> list[ir.Value]:
    """Append to a traced graph the gradient of `sum(seed * y)` with respect to each of `xs`.

    With another table than the true rules, it also passes through integers and truth values.
    """
    emit = edit.Builder(graph)
    varying = edit.downstream(graph, xs)
    gradients = {y: seed}
    for node in reversed(list(graph)):
        incoming = [gradients.get(value) for value in node.outputs]
        if all(g is None for g in incoming):
            continue
        if node.domain or node.op_type not in table:
            raise NoGradient(node)
        for index, value in enumerate(node.inputs):
            if value is None or value not in varying:
                continue
            if table is RULES and value.dtype != ir.DataType.FLOAT:
                continue
            if (g := table[node.op_type](Step(emit, node, index, incoming))) is not None:
                g.type, g.shape = _FLOATS, value.shape
                gradients[value] = emit("Add", gradients[value], g) if value in gradients else g
                gradients[value].type, gradients[value].shape = _FLOATS, value.shape
    return [gradients[x] if x in gradients else emit("Mul", x, 0.0) for x in xs]
