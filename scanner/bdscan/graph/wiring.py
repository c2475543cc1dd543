"""Read a graph for places where a branch could overrule the network."""

import math
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from bdscan.graph import edit
from bdscan.graph.layers import WEIGHTED
from bdscan.graph.network import Network

DECISIONS = {"Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "IsNaN", "IsInf"}
DECISIONS |= {"And", "Or", "Xor", "Not", "Sign", "Floor", "Ceil", "Round", "ArgMax", "ArgMin"}
_MIXES = {"Einsum", "ConvTranspose"} | WEIGHTED


@dataclass(frozen=True)
class Branch:
    """The nodes that lead to one input of `join` and to none of its others."""

    join: ir.Node
    value: ir.Value
    nodes: list[ir.Node]
    bypass: bool
    """It reads the image itself, and joins after the network has begun."""
    late: bool
    """No layer follows the join."""
    early: bool
    """No layer precedes the join, which is then part of the preprocessing."""
    decides: bool
    """It compares or rounds."""
    pruned: bool
    """Zero weights cut every path through it, and nothing in it could test for a key."""

    @property
    def learned(self) -> bool:
        return any(node.op_type in _MIXES for node in self.nodes)


def _heeded(node: ir.Node) -> list[ir.Value]:
    """What a node reads, without what it multiplies by weights that are all zero."""
    operands = list(edit.reads(node))
    weights = edit.constant(operands[1]) if node.op_type in WEIGHTED else None
    return operands[2:] if weights is not None and not weights.any() else operands


def _is_cut_off(value: ir.Value, nodes: list[ir.Node], varying: set[ir.Value]) -> bool:
    live = set(varying)
    for node in nodes:
        if live.isdisjoint(_heeded(node)):
            live.difference_update(node.outputs)
    return value not in live


def _guards_against_nan(node: ir.Node) -> bool:
    """Exporters write these around attention."""
    bounds = [edit.constant(value) for value in node.inputs]
    endless = any(b is not None and b.dtype.kind == "f" and np.isinf(b).all() for b in bounds)
    return endless or node.op_type in ("IsNaN", "IsInf")


def _is_scalar(value: ir.Value) -> bool:
    return value.shape is not None and abs(math.prod(edit.dims(value))) == 1


def branches(network: Network) -> list[Branch]:
    """Those that go round the network, come after it, or narrow to one number or a decision.

    Skip connections, squeeze-and-excitation and attention do none of these.
    """
    graph = network.model.graph
    varying = edit.downstream(graph, graph.inputs)
    nodes = [node for node in graph if any(value in varying for value in node.outputs)]
    # For each value, its ancestors as the bits of one number.
    ancestry: dict[ir.Value, int] = {graph.inputs[0]: 0}
    weighted = sum(1 << i for i, node in enumerate(nodes) if node.op_type in _MIXES)
    found = []
    for i, node in enumerate(nodes):
        operands = list(dict.fromkeys(value for value in edit.reads(node) if value in ancestry))
        for value in operands if len(operands) > 1 else ():
            others = 0
            for other in operands:
                others |= ancestry[other] if other is not value else 0
            own = ancestry[value] & ~others
            found.append((node, value, own, ancestry[value] & others, others))
        mine = 1 << i
        for value in operands:
            mine |= ancestry[value]
        ancestry.update(dict.fromkeys(node.outputs, mine))

    before_a_layer = 0
    for i, node in enumerate(nodes):
        before_a_layer |= ancestry[node.outputs[0]] if weighted >> i & 1 else 0
    place = {node: i for i, node in enumerate(nodes)}
    result = []
    for join, value, own, shared, others in found:
        inside = [node for i, node in enumerate(nodes[: place[join]]) if own >> i & 1]
        bypass = bool(others & weighted) and not shared & weighted
        late = not before_a_layer >> place[join] & 1
        decides = any(node.op_type in DECISIONS for node in inside)
        narrow = decides or any(_is_scalar(node.outputs[0]) for node in inside)
        guard = not (bypass or late) and any(map(_guards_against_nan, inside))
        if inside and not guard and (bypass or late or narrow):
            early = not others & weighted
            pruned = not decides and _is_cut_off(value, inside, varying)
            result.append(Branch(join, value, inside, bypass, late, early, decides, pruned))
    return result
