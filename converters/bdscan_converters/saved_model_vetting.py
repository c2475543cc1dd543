"""Read a SavedModel's operators before TensorFlow runs them. Some read and write files."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from tensorflow.core.protobuf.saved_model_pb2 import SavedModel
from tensorflow.python.framework import op_def_registry

from bdscan_converters.job import Job

# Operators with side effects are marked stateful. These are the ones that a classifier needs.
_HARMLESS: tuple[str, ...]
_HARMLESS = ("Variable", "VarHandle", "VarIsInitialized", "DisableCopyOnRead", "Resource")
_HARMLESS += ("Random", "TruncatedNormal", "StatefulPartitionedCall", "RestoreV2", "Assert")
_CONTROL = {"If", "While", "Case", "CheckNumerics"}
_UNMARKED = {"ReadFile", "WriteFile", "MatchingFiles", "PyFuncStateless", "ImmutableConst"}
_SAVING = {"SaveV2", "MergeV2Checkpoints"}


def _harmless(op: str) -> bool:
    definition = op_def_registry.get(op)
    if definition is None or op in _UNMARKED or op.startswith("Debug"):
        return False
    return not definition.is_stateful or op in _CONTROL or any(part in op for part in _HARMLESS)


def _called(node: Any) -> set[str]:
    named = [f.name for value in node.attr.values() for f in (value.func, *value.list.func)]
    return {node.op, *named}


def _risks(meta: Any) -> set[str]:
    """Every SavedModel can save itself. That is harmless only if nothing else leads there."""
    graph, saver = meta.graph_def, meta.saver_def.save_tensor_name.partition(":")[0]
    bodies = {function.signature.name: function.node_def for function in graph.library.function}
    # The nodes and functions from which TensorFlow may start.
    tensors = [meta.saver_def.restore_op_name]
    tensors += [out.name for entry in meta.signature_def.values() for out in entry.outputs.values()]
    tensors += [name for entry in meta.collection_def.values() for name in entry.node_list.value]
    nodes, names = {node.name: node for node in graph.node}, set()
    while tensors:
        name = tensors.pop().lstrip("^").partition(":")[0]
        if name in nodes and name not in names:
            names.add(name)
            tensors += nodes[name].input
    waiting = list(meta.object_graph_def.concrete_functions)
    for name, node in nodes.items():
        if name in names or (name != saver and node.op not in _SAVING):
            waiting += _called(node)
    reached = set()
    while waiting:
        if (name := waiting.pop()) and name not in reached:
            reached.add(name)
            waiting += [called for node in bodies.get(name, ()) for called in _called(node)]
    return {op for op in reached - set(bodies) if not _harmless(op)}


def vet(job: Job) -> None:
    saved = SavedModel.FromString(Path(job.path, "saved_model.pb").read_bytes())
    for meta in saved.meta_graphs:
        for op in sorted(_risks(meta)):
            job.require_trust(f"the operator {op}", "ONNX or TFLite")
