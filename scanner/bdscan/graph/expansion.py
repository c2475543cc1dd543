"""A table of operators, each with a way to write it in simpler ones."""

from collections.abc import Callable, Mapping, Sequence

import onnx_ir as ir

from bdscan.graph import edit
from bdscan.graph.legacy import PARKED

Expansion = ir.Value | Sequence[ir.Value | None] | None
"""What stands for the node's output or outputs. None leaves the node as it is."""

CONV = "auto_pad dilations group kernel_shape pads strides"
"""The attributes of a Conv."""

Expander = Callable[[ir.Node, edit.Builder], Expansion]


class Table:
    """An expander names the attributes that it understands. A node with any other is left as it is,
    for onnxruntime to run or to refuse."""

    def __init__(self) -> None:
        self._expanders: dict[tuple[str, str], tuple[Expander, set[str], Mapping[str, object]]] = {}

    def add(
        self, domain: str, *op_types: str, knows: str = "", only: Mapping[str, object] = {}
    ) -> Callable[[Expander], Expander]:
        """`knows` lists attributes with spaces between. Those in `only` may have that one value."""

        def register(function: Expander) -> Expander:
            entry = function, set(knows.split()), only
            self._expanders.update({(domain, op_type): entry for op_type in op_types})
            return function

        return register

    def covers(self, node: ir.Node) -> bool:
        return (node.domain, node.op_type) in self._expanders

    def _expand(self, node: ir.Node) -> Expansion:
        expander, known, only = self._expanders[node.domain, node.op_type]
        strange = [
            name
            for name, item in node.attributes.items()
            if name not in known and not (name in only and item.value == only[name])
        ]
        if strange and node.domain == PARKED:
            raise ValueError(f"{node.op_type} has the unknown attribute {strange[0]!r}")
        assert node.graph is not None
        return None if strange else expander(node, edit.Builder(node.graph, node))

    def apply(self, model: ir.Model, *, nested: bool = False) -> None:
        """With `nested`, also in the bodies of an If, Loop or Scan."""
        for node in list(model.graph.all_nodes() if nested else model.graph):
            made = self._expand(node) if self.covers(node) else None
            values = [made] if isinstance(made, ir.Value) else made or []
            for old, new in zip(node.outputs, values, strict=False):
                if new is not None and old.name:
                    edit.stand_in(old, new)
        edit.prune(model)
