"""Take out of a frozen graph the random layers that an export has left switched on."""

from __future__ import annotations

from typing import Any

import tensorflow as tf

from bdscan_converters.saved_model_operators import RANDOM

_SHAPE_ONLY = {"Shape", "ShapeN", "Size", "Rank"}
_LEARNED = {"Conv2D", "DepthwiseConv2dNative", "MatMul", "BatchMatMulV2", "Einsum"}


def _node(tensor: str) -> str:
    return tensor.lstrip("^").partition(":")[0]


def _carrying_pixels(graph: Any, image: str) -> set[str]:
    carrying, count = {_node(image)}, 0
    while count < (count := len(carrying)):
        for node in graph.node:
            if node.op not in _SHAPE_ONLY and carrying.intersection(node.input):
                carrying.add(node.name)
    return carrying


def _bypass(graph: Any, scope: str, carrying: set[str]) -> bool:
    """Only a scope that takes one tensor of pixels and gives one is a layer."""
    inside = [node for node in graph.node if node.name.startswith(scope)]
    outside = [node for node in graph.node if not node.name.startswith(scope)]
    taken = {t for n in inside for t in n.input if t in carrying and not t.startswith(scope)}
    given = {t for n in outside for t in n.input if t in carrying and t.startswith(scope)}
    if len(taken) != 1 or len(given) != 1 or any(node.op in _LEARNED for node in inside):
        return False
    for node in outside:
        node.input[:] = [next(iter(taken)) if tensor in given else tensor for tensor in node.input]
    return True


def without_random_layers(graph: Any, image: str, outputs: list[str]) -> tuple[Any, list[str]]:
    """The graph, and the names of the layers that it has lost."""
    if not any(node.op in RANDOM for node in graph.node):
        return graph, []
    for node in graph.node:  # frozen, it has no state left to keep in order
        node.input[:] = [name.removesuffix(":0") for name in node.input if name[0] != "^"]
    scopes: list[str] = []
    carrying = _carrying_pixels(graph, image)
    for name in [node.name for node in graph.node if node.op in RANDOM]:
        while "/" in name and not name.startswith(tuple(scopes)):
            name = name.rpartition("/")[0]
            if _bypass(graph, f"{name}/", carrying):
                scopes.append(f"{name}/")
                break
    graph = tf.compat.v1.graph_util.extract_sub_graph(graph, [_node(name) for name in outputs])
    return graph, [scope.split("/")[-2] for scope in scopes]


def as_function(graph: Any, image: str, outputs: list[str]) -> Any:
    whole = tf.compat.v1.wrap_function(lambda: tf.graph_util.import_graph_def(graph, name=""), [])
    return whole.prune(image, outputs)
