"""Small helpers for reading and writing graphs."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray
from onnx_ir.passes.common import RemoveUnusedNodesPass

Operand = ir.Value | NDArray[Any] | float | Sequence[int] | None
"""A number becomes a float32 constant, and a list an int64 one."""

_PREFIX = "bdscan_"
_numbers = itertools.count()
_taken: set[str] = set()


def fresh(hint: str) -> str:
    names = (f"{_PREFIX}{hint}_{number}" for number in _numbers)
    return next(name for name in names if name not in _taken)


def is_ours(node: ir.Node) -> bool:
    """Whether a rewrite added it."""
    return str(node.name).startswith(_PREFIX) and node.name not in _taken


def avoid_names_of(model: ir.Model) -> None:
    """A file may have names like ours: one that another run repaired does."""
    for graph in model.graphs():
        outputs = [value for node in graph for value in node.outputs]
        items = (*graph, *graph.inputs, *graph.initializers.values(), *outputs)
        _taken.update(item.name for item in items if item.name and item.name.startswith(_PREFIX))


class Builder:
    """Emits nodes at the end of a graph, or in front of the node `before`."""

    def __init__(self, graph: ir.Graph, before: ir.Node | None = None) -> None:
        self.graph = graph
        self._before = before

    def constant(self, array: NDArray[Any], name: str | None = None) -> ir.Value:
        name = name or fresh("constant")
        tensor = ir.tensor(np.array(array, order="C", copy=None), name=name)
        value = ir.val(name, tensor.dtype, array.shape, const_value=tensor)
        self.graph.register_initializer(value)
        return value

    def _value(self, operand: Operand) -> ir.Value | None:
        if operand is None or isinstance(operand, ir.Value):
            return operand
        if isinstance(operand, np.ndarray | np.generic):
            return self.constant(np.asarray(operand))
        return self.constant(np.array(operand, np.int64 if np.ndim(operand) else np.float32))

    def several(
        self, count: int, op_type: str, *operands: Operand, **attributes: Any
    ) -> Sequence[ir.Value]:
        inputs = [self._value(operand) for operand in operands]
        outputs = [ir.val(fresh(op_type)) for _ in range(count)]
        node = ir.node(op_type, inputs, attributes, outputs=outputs, name=fresh(op_type))
        if self._before is None:
            self.graph.append(node)
        else:
            self.graph.insert_before(self._before, node)
        return outputs

    def __call__(self, op_type: str, *operands: Operand, **attributes: Any) -> ir.Value:
        return self.several(1, op_type, *operands, **attributes)[0]


def at_start(graph: ir.Graph) -> Builder:
    return Builder(graph, next(iter(graph), None))


def operand(node: ir.Node, index: int) -> ir.Value:
    """A required input."""
    value = node.inputs[index]
    assert value is not None
    return value


def optional(node: ir.Node, index: int) -> ir.Value | None:
    return node.inputs[index] if index < len(node.inputs) else None


def attribute(node: ir.Node, name: str, default: Any = None) -> Any:
    return node.attributes[name].value if name in node.attributes else default


def constant(value: ir.Value | None) -> NDArray[Any] | None:
    tensor = None if value is None else ir.convenience.get_const_tensor(value)
    return None if tensor is None else tensor.numpy()


def dims(value: ir.Value) -> list[int]:
    """A traced value's shape, with -1 for each length that follows the batch size."""
    assert value.shape is not None
    return [dim if isinstance(dim, int) else -1 for dim in value.shape]


def is_scalar(value: ir.Value) -> bool:
    """Whether its declared shape holds one number."""
    return value.shape is not None and all(dim == 1 for dim in value.shape)


def reads(node: ir.Node) -> Iterator[ir.Value]:
    """The node's inputs, and all that the bodies of an If, Loop or Scan read."""
    yield from (value for value in node.inputs if value is not None)
    for item in node.attributes.values():
        if item.type == ir.AttributeType.GRAPH:
            yield from item.as_graph().outputs
            for inner in item.as_graph():
                yield from reads(inner)


def downstream(
    graph: ir.Graph, roots: Iterable[ir.Value], *, shapes: bool = False
) -> set[ir.Value]:
    """The values that depend on the content of `roots`, or with `shapes` also on their size."""
    reached = set(roots)
    for node in graph:
        follows = shapes or node.op_type not in ("Shape", "Size")
        read = node.inputs[:1] if node.op_type == "CastLike" and not shapes else reads(node)
        if follows and any(value in reached for value in read):
            reached.update(node.outputs)
    return reached


def upstream(values: Iterable[ir.Value], stop: Iterable[ir.Value] = ()) -> set[ir.Value]:
    """`values` and all that they are computed from, but nothing behind `stop`."""
    reached, waiting = set(stop), list(values)
    while waiting:
        if (value := waiting.pop()) not in reached:
            reached.add(value)
            if node := value.producer():
                waiting += reads(node)
    return reached


def replace(old: ir.Value, new: ir.Value) -> None:
    old.replace_all_uses_with(new, replace_graph_outputs=True)


def stand_in(old: ir.Value, new: ir.Value) -> None:
    """Replace `old`, and keep the name by which users know it."""
    replace(old, new)
    if not new.is_initializer():
        new.name, old.name = old.name, fresh("replaced")
        new.type, new.shape = old.type, old.shape


def prune(model: ir.Model) -> None:
    RemoveUnusedNodesPass()(model)


def set_outputs(model: ir.Model, outputs: Sequence[ir.Value]) -> None:
    model.graph.outputs.clear()
    model.graph.outputs.extend(outputs)
    prune(model)


def named(graph: ir.Graph, name: str | None) -> ir.Value:
    return ir.convenience.create_value_mapping(graph)[str(name)]


def feed(graph: ir.Graph, old: ir.Value, new: ir.Value, converted: ir.Value) -> None:
    """Make `new` the graph's input in place of `old`, whose readers get `converted`."""
    replace(old, converted)
    graph.inputs[graph.inputs.index(old)] = new


def forget_types(graph: ir.Graph) -> None:
    """Drop recorded shapes and types, which pin the batch size and outlive our edits."""
    for node in graph.all_nodes():
        for value in node.outputs:
            value.type, value.shape = None, None
