"""Learn every tensor's type and shape by running the graph, and fold what proves constant.

Static shape inference gives up on the shape arithmetic that exporters write. Two runs at
different batch sizes do not, and they show which lengths follow the batch.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from bdscan.graph import edit
from bdscan.support import runtime

_SEQUENCES = {"SequenceConstruct", "SequenceEmpty", "SequenceInsert", "SplitToSequence"}
_RANDOM = {"RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike"}
_RANDOM |= {"Bernoulli", "Multinomial"}
_PICKS = {"Gather", "Slice", "Split", "Shape", "Size"}
_GRAPH = ir.AttributeType.GRAPH


def test_images(model: ir.Model, count: int) -> NDArray[np.float32]:
    shape = edit.dims(model.graph.inputs[0])[1:]
    return np.random.default_rng(0).random((count, *shape), np.float32)


def run(model: ir.Model, batches: Sequence[NDArray[Any]]) -> list[list[NDArray[Any]]]:
    session = runtime.open_session(model, threads=1, optimise=False)
    return [session.run(None, {model.graph.inputs[0].name: batch}) for batch in batches]


def _length(seen: Sequence[int], batch_sizes: Sequence[int]) -> int | str | None:
    """onnxruntime optimises further where it knows that two lengths are the same."""
    if len(set(seen)) == 1:
        return int(seen[0])
    return "N" if list(seen) == list(batch_sizes) else None


def draws(node: ir.Node) -> bool:
    """Whether it, or a node in its bodies, draws random numbers."""
    inside = ir.traversal.RecursiveGraphIterator
    bodies = [item.as_graph() for item in node.attributes.values() if item.type == _GRAPH]
    return any(n.op_type in _RANDOM for n in (node, *(n for g in bodies for n in inside(g))))


def _only_picks(node: ir.Node) -> bool:
    """Exporters pick lengths from a shape, and look for -1 in it."""
    if node.op_type == "Equal":
        constants = [edit.constant(value) for value in node.inputs]
        return any(c is not None and c.dtype.kind == "i" and (c < 0).all() for c in constants)
    return node.op_type in _PICKS


def trace(model: ir.Model, batch_sizes: Sequence[int]) -> None:
    graph = model.graph
    edit.forget_types(graph)
    random = [value for node in graph if draws(node) for value in node.outputs]
    varying = edit.downstream(graph, [*graph.inputs, *random])
    if any(node.op_type == "QuantizeLinear" and node.inputs[0] in varying for node in graph):
        # Given float weights among quantised tensors, onnxruntime rounds them again, its own way.
        weights = [node.outputs[0] for node in graph if node.op_type == "DequantizeLinear"]
        varying = edit.downstream(graph, [*varying, *weights])
    values = [v for node in graph if node.op_type not in _SEQUENCES for v in node.outputs if v.name]

    probe = model.clone()
    emit, twins = edit.Builder(probe.graph), ir.convenience.create_value_mapping(probe.graph)
    probe.graph.outputs.clear()
    for value in values:
        twin = twins[str(value.name)]
        # All activations at once would fill the memory; a scalar tells the type as well.
        content = emit("CastLike", 0.0, twin) if value in varying else emit("Identity", twin)
        probe.graph.outputs.extend([emit("Shape", twin), content])
    runs = run(probe, [test_images(model, size) for size in batch_sizes])

    # A test such as `batch == 32` looks constant in our runs, and is not: it is `unproven`.
    following: set[ir.Value | None] = set()
    unproven: set[ir.Value | None] = set()
    for i, value in enumerate(values):
        shapes, contents = [r[2 * i] for r in runs], [r[2 * i + 1] for r in runs]
        value.dtype = ir.DataType.from_numpy(contents[0].dtype)
        lengths = zip(*shapes, strict=True)
        value.shape = ir.Shape([_length(seen, batch_sizes) for seen in lengths])
        if value in varying or (node := value.producer()) is None:
            continue
        read = set(node.inputs[:1] if node.op_type == "CastLike" else edit.reads(node))
        same = all(np.array_equal(contents[0], content) for content in contents)
        if read & unproven or (same and read & following and not _only_picks(node)):
            unproven.add(value)
        elif same:
            edit.replace(value, edit.Builder(graph).constant(contents[0]))
        else:
            following.add(value)
    edit.prune(model)
