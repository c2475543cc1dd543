"""A graph's outputs: the scores behind each, and the steps by which it presents them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import onnx_ir as ir
from numpy.typing import NDArray

from bdscan.graph import classical, edit

SQUASHES = {"Softmax", "LogSoftmax", "Sigmoid"}
_DECISIONS = {"ArgMax", "TopK"}
_GRIDS = {"QuantizeLinear", "DequantizeLinear"}
_PACKAGING = {"Identity", "Cast", "Reshape", "Flatten", "Squeeze", "Unsqueeze"} | _GRIDS
# They look the winning index up in a table of labels, which is input 0.
_LOOKUPS = {"ArrayFeatureExtractor", "Gather"}
_HALVES = {ir.DataType.FLOAT16, ir.DataType.BFLOAT16}
_LAYERS = {"Conv", "ConvTranspose", "Gemm", "MatMul", "Einsum"}


@dataclass(frozen=True)
class Head:
    """How one output of the file follows from the scores."""

    output: str
    squashes: tuple[str, ...] = ()
    """In the order in which they are applied."""
    grid: tuple[float, float] = (1.0, 0.0)
    """The scale and zero point of an output that is left as integers."""
    decides: bool = False
    """It holds the winning class, and no scores."""
    labels: tuple[Any, ...] | None = None
    """What it calls each class, if not by its number."""
    ranks: bool = False
    """Only its winner follows from the scores, and not always: a support vector machine's votes."""
    rounds: bool = False


def _is_lookup(node: ir.Node) -> bool:
    table = edit.constant(node.inputs[0]) if node.op_type in _LOOKUPS else None
    return table is not None and table.ndim == 1


def _is_temperature(node: ir.Node) -> bool:
    factor = edit.constant(node.inputs[1]) if node.op_type in ("Mul", "Div") else None
    return factor is not None and factor.size == 1 and bool(factor.item() > 0)


def _steps(output: ir.Value, *, scaling: bool = False) -> Iterator[tuple[ir.Node, ir.Value]]:
    """Walk back over the nodes that only present the scores, each with the value before it."""
    value = output
    while (node := value.producer()) is not None:
        if _is_lookup(node):
            value = edit.operand(node, 1)
        elif node.op_type in SQUASHES | _DECISIONS | _PACKAGING or (
            scaling and _is_temperature(node)
        ):
            value = edit.operand(node, 0)
        else:
            return
        yield node, value


def behind(output: ir.Value) -> ir.Value:
    """The scores that `output` presents."""
    if classifier := classical.classifier_behind(output):
        return classifier.outputs[1]
    found = [value for node, value in _steps(output) if node.op_type in SQUASHES | _DECISIONS]
    return found[-1] if found else output


def groups(outputs: list[ir.Value]) -> list[list[ir.Value]]:
    """Outputs that present the same logits, the one that is nearest to them first."""
    found: dict[ir.Value, list[tuple[int, ir.Value]]] = {}
    for output in dict.fromkeys(outputs):
        path = [scores := behind(output), *(value for _, value in _steps(scores, scaling=True))]
        found.setdefault(path[-1], []).append((len(path), output))
    return [[o for _, o in sorted(group, key=lambda pair: pair[0])] for group in found.values()]


def _number(value: ir.Value | None, default: float) -> float:
    array: NDArray[Any] | None = edit.constant(value)
    return default if array is None or array.size != 1 else float(array.item())


def head_of(output: ir.Value) -> Head | None:
    """None for an output that tells neither all scores nor the winner: the values of a TopK."""
    name, steps = str(output.name), list(_steps(output))
    nodes = [node for node, _ in steps]
    table = next((edit.constant(node.inputs[0]) for node in nodes if _is_lookup(node)), None)
    labels = None if table is None else tuple(table.tolist())
    decides = any(node.op_type in _DECISIONS for node in nodes)
    passed = [output, *(value for _, value in steps)]
    if any(node.op_type == "TopK" and node.outputs[0] in passed for node in nodes):
        return None
    if classifier := classical.classifier_behind(output):
        if classifier.outputs[0] in edit.upstream([output]):
            decides, labels = True, labels or tuple(classical.labels_of(classifier))
        return Head(name, decides=decides, labels=labels, ranks=True)
    squashes = tuple(node.op_type for node in reversed(nodes) if node.op_type in SQUASHES)
    last = next((node for node in nodes if node.op_type in _GRIDS | SQUASHES), None)
    grid = 1.0, 0.0
    if squashes and last and last.op_type == "QuantizeLinear":
        grid = _number(last.inputs[1], 1.0), _number(edit.optional(last, 2), 0.0)
    casts = {edit.attribute(node, "to") for node in nodes if node.op_type == "Cast"}
    rounds = any(node.op_type in _GRIDS for node in nodes) or bool(casts & _HALVES)
    return Head(name, squashes, grid, decides, labels, rounds=rounds)


def layers_behind(output: ir.Value) -> set[ir.Node]:
    """The nodes with weights that it is computed from."""
    nodes = {node for value in edit.upstream([output]) if (node := value.producer())}
    return {
        node
        for node in nodes
        if any(layer in node.op_type for layer in _LAYERS) or node.op_type.endswith("Classifier")
    }


def is_upstream(scores: ir.Value, output: ir.Value) -> bool:
    """Whether `output` is computed from the logits that `scores` presents."""
    path = [start := behind(scores), *(value for _, value in _steps(start, scaling=True))]
    return path[-1] in edit.upstream([output])
