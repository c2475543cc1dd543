"""The graph that searches run: perturb, clip, classify, and differentiate the margin.

The margin of class t is `z_t - logsumexp(other logits)`. The posterior is its sigmoid, so every
objective that we use is a weight on each image's margin gradient, and none of them saturates here.
"""

import numpy as np
import onnx_ir as ir

from bdscan.gradient.backward import backward
from bdscan.graph import edit
from bdscan.graph.network import Network

INPUTS = ("bdscan_clean", "bdscan_perturbation", "bdscan_target")


def margin_gradient(network: Network, *, clip: bool) -> ir.Model:
    """A model from `INPUTS` to the logits and each image's margin gradient.

    With `clip`, perturbed values stay in 0..1, and the gradient is zero where it points out of
    that range. Where it points back in it is kept, so a clipped pixel is never lost for good.
    """
    model = network.model.clone()
    graph = model.graph
    old, logits = graph.inputs[0], graph.outputs[0]
    clean, perturbation = (ir.val(name, old.dtype, old.shape) for name in INPUTS[:2])
    target = ir.val(INPUTS[2], ir.DataType.INT64, [None])

    emit = edit.at_start(graph)
    x = emit("Add", clean, perturbation)
    x = emit("Clip", x, 0.0, 1.0) if clip else x
    x.type, x.shape = old.type, old.shape
    edit.feed(graph, old, clean, x)
    graph.inputs.extend([perturbation, target])

    emit = edit.Builder(graph)
    is_target = emit("Equal", emit("Unsqueeze", target, [1]), np.arange(network.classes))
    rivals = emit("Softmax", emit("Where", is_target, -1e30, logits))
    gradient = backward(graph, x, logits, emit("Where", is_target, 1.0, emit("Neg", rivals)))
    if clip:
        # A step of any length keeps its sign, so bound it by the room on each side, made huge.
        gradient = emit("Min", gradient, emit("Mul", emit("Sub", 1.0, x), 1e30))
        gradient = emit("Max", gradient, emit("Mul", x, -1e30))
    edit.set_outputs(model, [logits, gradient])
    return model
