"""A table of operators, each with a way to write it in simpler ones."""

from collections.abc import Callable, Sequence

import onnx_ir as ir

from bdscan.graph import edit

Expansion = ir.Value | Sequence[ir.Value | None] | None
"""What stands for the node's output or outputs. None leaves the node as it is."""

Expander = Callable[[ir.Node, edit.Builder], Expansion]


class Table:
    def __init__(self) -> None:
        self._expanders: dict[tuple[str, str], Expander] = {}

    def add(self, domain: str, *op_types: str) -> Callable[[Expander], Expander]:
        def register(function: Expander) -> Expander:
            self._expanders.update({(domain, op_type): function for op_type in op_types})
            return function

        return register

    def covers(self, node: ir.Node) -> bool:
        return (node.domain, node.op_type) in self._expanders

    def apply(self, model: ir.Model) -> None:
        for node in list(model.graph):
            if not self.covers(node):
                continue
            made = self._expanders[node.domain, node.op_type](node, edit.Builder(model.graph, node))
            values = [made] if isinstance(made, ir.Value) else made or []
            for old, new in zip(node.outputs, values, strict=False):
                if new is not None and old.name:
                    edit.stand_in(old, new)
        edit.prune(model)
