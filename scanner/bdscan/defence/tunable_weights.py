"""The numbers in a network that a repair may change, their gradients, and writing them back.

A convolution gets a gain and a shift for each channel. So few numbers cannot memorise a few
hundred images, and they fold into its weights. Dense weights change freely.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import onnx_ir as ir

from bdscan.gradient.backward import backward
from bdscan.graph import edit
from bdscan.graph.network import Network
from bdscan.support.arrays import Floats

Kind = Literal["gain", "shift", "weights", "bound"]
_OPERATORS = {"gain": "Mul", "shift": "Add", "bound": "Min"}
ACTIVATIONS = {"Relu", "LeakyRelu", "Elu", "Selu", "Clip", "Tanh", "Sigmoid", "HardSwish"}


@dataclass(frozen=True)
class Knob:
    kind: Kind
    tensor: str
    """The output of the layer that it belongs to."""


Setting = dict[Knob, Floats]


def layers(network: Network, original: ir.Model, op_types: set[str]) -> Iterator[ir.Node]:
    """Those of these types that the user's own file also has, and that hold no batch of weights."""
    own = {(node.op_type, node.outputs[0].name) for node in original.graph}
    for node in network.model.graph:
        kept = node.op_type in op_types and (node.op_type, node.outputs[0].name) in own
        if kept and all(edit.constant(v) is not None for v in node.inputs[1:] if v is not None):
            yield node


def per_channel(node: ir.Node) -> tuple[int, ...]:
    """The shape of one number for each of the output's channels."""
    _, *shape = edit.dims(node.outputs[0])
    source: ir.Node | None = node
    while source and source.op_type not in ("Conv", "Gemm", "MatMul", "Transpose"):
        source = edit.operand(source, 0).producer() if source.inputs else None
    first = source is not None and source.op_type == "Conv"
    return (shape[0], *[1] * (len(shape) - 1)) if first else (shape[-1],)


def of_weights(network: Network, original: ir.Model) -> Setting:
    """The setting that changes nothing."""
    setting = {}
    for node in layers(network, original, {"Conv", "Gemm", "MatMul"}):
        name = str(node.outputs[0].name)
        if node.op_type == "Conv":
            setting[Knob("gain", name)] = np.ones(per_channel(node), np.float32)
            setting[Knob("shift", name)] = np.zeros(per_channel(node), np.float32)
        else:
            setting[Knob("weights", name)] = np.array(edit.constant(node.inputs[1]))
    return setting


def _attach(node: ir.Node, kind: Kind, value: ir.Value) -> None:
    """The layer's name moves to the changed tensor."""
    if kind == "weights":
        node.replace_input_with(1, value)
        return
    assert node.graph is not None
    old = node.outputs[0]
    new = ir.val(old.name, old.dtype, old.shape)
    edit.replace(old, new)
    old.name = edit.fresh(f"before_{kind}")
    node.graph.insert_after(node, ir.node(_OPERATORS[kind], [old, value], outputs=[new]))


def _producers(model: ir.Model) -> dict[str | None, ir.Node]:
    return {node.outputs[0].name: node for node in model.graph}


def trainable(network: Network, setting: Setting) -> ir.Model:
    """From images, the wanted posteriors, margins and the knobs, to the cross-entropy's gradients.

    The margins are added to the logits, so a class with one must lose by that much more.
    """
    model = network.model.clone()
    graph, values = model.graph, []
    for knob, array in setting.items():
        values.append(ir.val(edit.fresh("knob"), ir.DataType.FLOAT, array.shape))
        _attach(_producers(model)[knob.tensor], knob.kind, values[-1])
    wanted, margins = (
        ir.val(edit.fresh(name), ir.DataType.FLOAT, [None, network.classes])
        for name in ("wanted", "margins")
    )
    graph.inputs.extend([wanted, margins, *values])
    emit, logits = edit.Builder(graph), graph.outputs[0]
    error = emit("Sub", emit("Softmax", emit("Add", logits, margins)), wanted)
    found = backward(graph, values, logits, error)
    edit.set_outputs(model, [emit("Identity", gradient) for gradient in found])
    return model


def applied(model: ir.Model, network: Network, setting: Setting) -> ir.Model:
    """A copy of `model`, which is the user's file or the network's graph, with these numbers."""
    model, traced = model.clone(), _producers(network.model)
    nodes, constant = _producers(model), edit.Builder(model.graph).constant
    for knob, array in setting.items():
        node = nodes[knob.tensor]
        if knob.kind in ("weights", "bound"):
            _attach(node, knob.kind, constant(array))
        elif knob.kind == "gain":
            weights, bias = (edit.constant(edit.optional(traced[knob.tensor], i)) for i in (1, 2))
            shift = setting[Knob("shift", knob.tensor)].ravel()
            node.resize_inputs(3)
            node.replace_input_with(1, constant(weights * array[:, None]))
            node.replace_input_with(
                2, constant(shift if bias is None else shift + bias * array.ravel())
            )
    edit.prune(model)
    return model
