"""Say why a file and its rewritten graph give different scores."""

import contextlib

import numpy as np
import onnx

from bdscan.graph import edit, plain, protos
from bdscan.graph.network import Network
from bdscan.graph.trace import run
from bdscan.graph.untouched import Rows, Untouched
from bdscan.support.arrays import Floats

_DIFFERS = 1e-3
_VALUES = 50_000_000


def _differ(first: Rows, second: Rows) -> bool:
    for a, b in zip(first, second, strict=True):
        if a.dtype.kind != "f":
            close = np.array_equal(a, b)
        else:
            close = np.allclose(a, b, 0, _DIFFERS * np.nanmax(np.abs(a)), equal_nan=True)
        if not close:
            return True
    return False


def _first_node(file: Untouched, model: onnx.ModelProto, network: Network, x: Floats) -> str | None:
    """The file's first node whose output the rewritten graph also has, with other values."""
    ours = (network.rounded or network.model).clone()
    tensors = {value.name: value for node in ours.graph for value in node.outputs}
    nodes, room = [], _VALUES
    for node in model.graph.node:
        value = tensors.get(node.output[0])
        if value is not None and value.shape is not None:
            room -= abs(int(np.prod(edit.dims(value))))
            nodes += [node] * (room > 0)
    names = [node.output[0] for node in nodes]
    described = [f"{node.name or node.output[0]!r} ({node.op_type!s})" for node in nodes]
    edit.set_outputs(ours, [tensors[name] for name in names])
    protos.cut(model, names)
    batch = x[np.zeros(file.interface.batch or 1, int)]
    theirs = plain.session(model.SerializeToString(), optimise=False).run(names, file.feeds(batch))
    for node, own, other in zip(described, run(ours, [batch])[0], theirs, strict=True):
        if own.size != other.size or _differ([own.ravel()], [other.ravel()]):
            return node
    return None


def likely_cause(content: bytes, file: Untouched, network: Network, x: Floats) -> str:
    """`x` are inputs on which they differ, the worst first."""
    model = onnx.load_model_from_string(content)
    with contextlib.suppress(Exception):
        rows = file.run(x)
        if _differ(rows, file.run(x)):
            drops = any(node.op_type == "Dropout" for node in protos.nodes_of(model))
            return "the file answers differently each time" + (
                ", as with a Dropout that was exported in training mode" * drops
            )
        if _differ(rows, file.run(x, singly=True)):
            return "an image's scores depend on the batch that it is in, as in training mode"
        literal = Untouched(content, file.interface, optimise=False)
        if _differ(rows, literal.run(x)):
            return "onnxruntime's optimiser changes what this file computes"
        if node := _first_node(file, model, network, x):
            return f"bdscan reads the node {node}, or what feeds it, differently"
    return "the steps from the logits to the output do more than present them"
