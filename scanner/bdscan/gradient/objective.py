"""The graph that searches run: perturb, clip, classify, and differentiate the margin.

The margin of class t is `z_t - logsumexp(other logits)`. The posterior is its sigmoid, so every
objective that we use is a weight on each image's margin gradient, and none of them saturates here.
"""

import numpy as np
import onnx_ir as ir

from bdscan.gradient.backward import backward
from bdscan.gradient.blocking import keep_blocked
from bdscan.gradient.shortcuts import shortened
from bdscan.graph import edit
from bdscan.graph.network import Network


def _numbers(name: str, length: int | str) -> ir.Value:
    return ir.val(name, ir.DataType.INT64, [length])


def margin_gradient(network: Network, *, pixels: bool) -> ir.Model:
    """A model that gives the logits, and margin gradients for single images or summed by stamp.

    - For each image: its number in the `pool`, its stamp's, its target, and the `cap` in its
      weight `sigmoid(-min(margin, cap))`.
    - For each stamp: `add` and `keep`.
    - What to return: the images that are wanted `apart`, and the stamps whose gradient `by_add`
      or `by_keep` is wanted. Any of these lists may be empty, so one session serves every search.

    `pixels` are bytes in the pool and stay in 0..1 when stamped. Their gradient is zero where it
    points out of that range. Where it points back in it is kept, so a clipped pixel is never lost
    for good.
    """
    model = shortened(network.model)
    graph = model.graph
    old, logits = graph.inputs[0], graph.outputs[0]
    shape, rows = [None, *network.input_shape], network.fixed_batch or "N"
    image, stamp, target = (
        _numbers(edit.fresh(f"{name}_number"), rows) for name in ("image", "stamp", "target")
    )
    cap = ir.val(edit.fresh("cap"), ir.DataType.FLOAT, [rows])
    pool = ir.val(edit.fresh("pool"), ir.DataType.UINT8 if pixels else ir.DataType.FLOAT, shape)
    add = ir.val(edit.fresh("add"), ir.DataType.FLOAT, shape)
    keep = ir.val(edit.fresh("keep"), ir.DataType.FLOAT, [None] * len(shape))
    apart, by_add, by_keep = (_numbers(edit.fresh(n), n) for n in ("apart", "by_add", "by_keep"))

    emit = edit.at_start(graph)
    clean = emit("Gather", pool, image)
    clean = emit("Div", emit("Cast", clean, to=ir.DataType.FLOAT), 255.0) if pixels else clean
    x = emit("Add", emit("Mul", clean, emit("Gather", keep, stamp)), emit("Gather", add, stamp))
    # Spelt out, since onnxruntime optimises a convolution only if it knows its input's shape.
    x = emit("Reshape", emit("Clip", x, 0.0, 1.0) if pixels else x, [-1, *network.input_shape])
    x.type, x.shape = old.type, old.shape
    edit.feed(graph, old, image, x)
    graph.inputs.extend([stamp, target, cap, pool, add, keep, apart, by_add, by_keep])

    emit = edit.Builder(graph)
    is_target = emit("Equal", emit("Unsqueeze", target, [1]), np.arange(network.classes))
    others = emit("Where", is_target, -1e30, logits)
    seed = emit("Where", is_target, 1.0, emit("Neg", emit("Softmax", others)))
    [gradient] = backward(graph, [x], logits, seed)
    if pixels:
        # A step of any length keeps its sign, so bound it by the room on each side, made huge.
        gradient = emit("Min", gradient, emit("Mul", emit("Sub", 1.0, x), 1e30))
        gradient = emit("Max", gradient, emit("Mul", x, -1e30))

    own = emit("ReduceSum", emit("Where", is_target, logits, 0.0), [1], keepdims=0)
    margin = emit("Sub", own, emit("ReduceLogSumExp", others, [1], keepdims=0))
    # onnxruntime's Sigmoid has no digits left at a margin of 18.
    weight = emit("Reciprocal", emit("Add", emit("Exp", emit("Min", margin, cap)), 1.0))

    def summed(values: ir.Value, stamps: ir.Value) -> ir.Value:
        """A product, since a scatter on a GPU adds in any order."""
        member = emit("Equal", emit("Unsqueeze", stamps, [1]), stamp)
        return emit("MatMul", emit("Where", member, weight, 0.0), emit("Flatten", values))

    # The sum over the channels. ReduceSum takes several times as long.
    channels = network.input_shape[0]
    products = emit("Reshape", emit("Mul", gradient, clean), [0, channels, -1])
    along = emit("MatMul", np.ones((1, channels), np.float32), products)
    sums = summed(gradient, by_add), summed(along, by_keep)
    edit.set_outputs(model, [logits, emit("Gather", gradient, apart), *sums])
    keep_blocked(graph)
    return model
