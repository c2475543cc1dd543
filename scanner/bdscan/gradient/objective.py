"""The graph that searches run: perturb, clip, classify, and differentiate the margin.

The margin of class t is `z_t - logsumexp(other logits)`. The posterior is its sigmoid, so every
objective that we use is a weight on each image's margin gradient, and none of them saturates here.
"""

import numpy as np
import onnx_ir as ir

from bdscan.gradient.backward import backward
from bdscan.gradient.blocking import keep_blocked
from bdscan.graph import edit
from bdscan.graph.network import Network


def margin_gradient(network: Network, *, pixels: bool) -> ir.Model:
    """A model that gives the logits, and each image's margin gradient.

    Its inputs are, for each image, its number in the pool, its stamp's number and its target;
    then the pool, and each stamp's `add` and `keep`. `pixels` are bytes in the pool and stay in
    0..1 when stamped. Their gradient is zero where it points out of that range. Where it points
    back in it is kept, so a clipped pixel is never lost for good.
    """
    model = network.model.clone()
    graph = model.graph
    old, logits = graph.inputs[0], graph.outputs[0]
    shape = [None, *network.input_shape]
    image, stamp, target = (
        ir.val(f"bdscan_{name}_number", ir.DataType.INT64, [network.fixed_batch or "N"])
        for name in ("image", "stamp", "target")
    )
    pool = ir.val("bdscan_pool", ir.DataType.UINT8 if pixels else ir.DataType.FLOAT, shape)
    add = ir.val("bdscan_add", ir.DataType.FLOAT, shape)
    keep = ir.val("bdscan_keep", ir.DataType.FLOAT, [None] * len(shape))

    emit = edit.at_start(graph)
    x = emit("Gather", pool, image)
    x = emit("Div", emit("Cast", x, to=ir.DataType.FLOAT), 255.0) if pixels else x
    x = emit("Add", emit("Mul", x, emit("Gather", keep, stamp)), emit("Gather", add, stamp))
    # Spelt out, since onnxruntime optimises a convolution only if it knows its input's shape.
    x = emit("Reshape", emit("Clip", x, 0.0, 1.0) if pixels else x, [-1, *network.input_shape])
    x.type, x.shape = old.type, old.shape
    edit.feed(graph, old, image, x)
    graph.inputs.extend([stamp, target, pool, add, keep])

    emit = edit.Builder(graph)
    is_target = emit("Equal", emit("Unsqueeze", target, [1]), np.arange(network.classes))
    rivals = emit("Softmax", emit("Where", is_target, -1e30, logits))
    [gradient] = backward(graph, [x], logits, emit("Where", is_target, 1.0, emit("Neg", rivals)))
    if pixels:
        # A step of any length keeps its sign, so bound it by the room on each side, made huge.
        gradient = emit("Min", gradient, emit("Mul", emit("Sub", 1.0, x), 1e30))
        gradient = emit("Max", gradient, emit("Mul", x, -1e30))
    edit.set_outputs(model, [logits, gradient])
    keep_blocked(graph)
    return model
