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


def trace(model: ir.Model, batch_sizes: Sequence[int]) -> None:
    graph = model.graph
    edit.forget_types(graph)
    varying = edit.downstream(graph, graph.inputs)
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

    for i, value in enumerate(values):
        shapes, contents = [r[2 * i] for r in runs], [r[2 * i + 1] for r in runs]
        value.dtype = ir.DataType.from_numpy(contents[0].dtype)
        lengths = zip(*shapes, strict=True)
        value.shape = ir.Shape([_length(seen, batch_sizes) for seen in lengths])
        if value not in varying and all(np.array_equal(contents[0], c) for c in contents):
            edit.replace(value, edit.Builder(graph).constant(contents[0]))
    edit.prune(model)
