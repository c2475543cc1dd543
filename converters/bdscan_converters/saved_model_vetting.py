"""Read a SavedModel's operators before TensorFlow runs them. Some read and write files."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tensorflow.core.protobuf.saved_model_pb2 import SavedModel
from tensorflow.python.framework import op_def_registry

from bdscan_converters.job import Job
from bdscan_converters.saved_model_operators import ANYWHERE, RESTORING, SAVING


def _functions_in(attributes: Any) -> Iterable[str]:
    for value in attributes.values():
        for function in (value.func, *value.list.func):
            yield function.name
            yield from _functions_in(function.attr)


def _called(node: Any) -> set[str]:
    return {node.op, *_functions_in(node.attr)}


class _Graph:
    def __init__(self, graph: Any) -> None:
        self._nodes: dict[str, list[Any]] = defaultdict(list)
        self._bodies: dict[str, set[str]] = defaultdict(set)
        for node in graph.node:
            self._nodes[node.name].append(node)
        for function in graph.library.function:
            self._bodies[function.signature.name].update(*map(_called, function.node_def))

    def operators(self, tensors: Iterable[str], functions: Iterable[str] = ()) -> set[str]:
        """Those that computing `tensors` and calling `functions` can run."""
        names, waiting, calls = set(), list(tensors), list(functions)
        while waiting:
            if (name := waiting.pop().lstrip("^").partition(":")[0]) not in names:
                names.add(name)
                for node in self._nodes.get(name, ()):
                    waiting += node.input
                    calls += _called(node)
        reached = set()
        while calls:
            if (name := calls.pop()) and name not in reached:
                reached.add(name)
                calls += self._bodies.get(name, ())
        # An operator goes before a function of the same name.
        return {name for name in reached if name not in self._bodies or op_def_registry.get(name)}


def _tensors(info: Any) -> Iterable[str]:
    sparse = info.coo_sparse
    yield from (sparse.values_tensor_name, sparse.indices_tensor_name)
    yield from (info.name, sparse.dense_shape_tensor_name)
    for component in info.composite_tensor.components:
        yield from _tensors(component)


def _risks(meta: Any) -> set[str]:
    """Every SavedModel can save and restore itself. Nothing else may lead to those operators."""
    graph, objects = _Graph(meta.graph_def), meta.object_graph_def
    outputs = [out for entry in meta.signature_def.values() for out in entry.outputs.values()]
    starts = [name for output in outputs for name in _tensors(output)]
    starts += [name for entry in meta.collection_def.values() for name in entry.node_list.value]
    functions = list(objects.concrete_functions)
    for node in objects.nodes:
        functions += node.function.concrete_functions
        functions.append(node.bare_concrete_function.concrete_function_name)
    everything = graph.operators(node.name for node in meta.graph_def.node)
    risks = graph.operators(starts, functions)
    risks |= graph.operators([meta.saver_def.restore_op_name]) - RESTORING
    return (risks | (everything - RESTORING - SAVING)) - ANYWHERE


def vet(job: Job) -> None:
    saved = SavedModel.FromString(Path(job.path, "saved_model.pb").read_bytes())
    for meta in saved.meta_graphs:
        for op in sorted(_risks(meta)):
            job.require_trust(f"the operator {op}", "ONNX or TFLite")
