"""Let a model that was exported for one batch size take any."""

import numpy as np
import onnx_ir as ir

from bdscan.graph import edit
from bdscan.graph.trace import run, test_images, trace
from bdscan.support.arrays import Floats


def _takes_any_batch(model: ir.Model, native: int, expected: Floats) -> bool:
    """A larger batch must run, and give each image the scores that it had."""
    images = test_images(model, native)
    try:
        [[scores]] = run(model, [np.concatenate([1 - images, images, images / 2])])
    except Exception:
        return False
    if scores.shape != (3 * native, *expected.shape[1:]):
        return False
    tolerance = 1e-2 * float(np.abs(expected[np.isfinite(expected)]).max(initial=0))
    return np.allclose(scores[native : 2 * native], expected, atol=tolerance, equal_nan=True)


def _open_shapes(model: ir.Model, native: int) -> None:
    """Take the batch size out of Reshape targets, and out of constants joined to the batch."""
    trace(model, [native])
    graph = model.graph
    varying = edit.downstream(graph, graph.inputs)
    for node in list(graph):
        emit = edit.Builder(graph, node)
        if node.op_type == "Reshape" and node.inputs[0] in varying:
            node.replace_input_with(
                1, emit.constant(np.array([-1, *edit.dims(node.outputs[0])[1:]]))
            )
        elif node.op_type == "Concat" and node.outputs[0] in varying:
            batched = next(value for value in node.inputs if value in varying)
            for i, value in enumerate(node.inputs):
                if (token := edit.constant(value)) is not None and token.ndim > 1:
                    shape = emit("Concat", emit("Shape", batched, end=1), token.shape[1:], axis=0)
                    node.replace_input_with(i, emit("Expand", token[:1], shape))
    edit.forget_types(graph)


def free_batch(model: ir.Model, native: int) -> ir.Model | None:
    """The model for any batch size, or None if it can only take `native` images at a time."""
    [[expected]] = run(model, [test_images(model, native)])
    if _takes_any_batch(model, native, expected):
        return model
    opened = model.clone()
    _open_shapes(opened, native)
    return opened if _takes_any_batch(opened, native, expected) else None
