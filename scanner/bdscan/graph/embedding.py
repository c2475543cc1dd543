"""The part of a text classifier that follows its embedding, where there is a gradient."""

import numpy as np
import onnx_ir as ir

from bdscan.errors import ScanError, first_line
from bdscan.graph import edit
from bdscan.graph.image_input import declared_shape
from bdscan.graph.interface import Interface
from bdscan.graph.network import Network, finish
from bdscan.support.arrays import Floats, Ints

# Later nodes may read the tokens again, to mask padding. So each embedded token carries its own
# number in one more column, too small to count in any norm. That column has no gradient.
_CARRIED = np.float32(2.0**-30)


def takes_tokens(opened: ir.Model) -> bool:
    value = opened.graph.inputs[0]
    return value.dtype in (ir.DataType.INT32, ir.DataType.INT64) and len(declared_shape(value)) == 2


def _lookup(graph: ir.Graph) -> tuple[ir.Node, Floats]:
    varying = edit.downstream(graph, graph.inputs)
    for node in graph:
        table = edit.constant(node.inputs[0]) if node.op_type == "Gather" else None
        if table is not None and table.ndim == 2 and node.inputs[1] in varying:
            return node, table
    raise ScanError("The model takes integers but has no embedding table. Export it with one.")


def behind_embedding(opened: ir.Model, tokens: Ints) -> tuple[Network, Floats]:
    """The rest of the model, and each word of the vocabulary as it takes it."""
    model = opened.clone()
    graph = model.graph
    node, table = _lookup(graph)
    if not 0 <= tokens.min() <= tokens.max() < len(table):
        raise ScanError(
            f"The model knows the tokens 0 to {len(table) - 1} only. Use its tokeniser."
        )
    old, width = graph.inputs[0], table.shape[1]
    features = ir.val(edit.fresh("features"), ir.DataType.FLOAT, ["N", tokens.shape[1], width + 1])
    emit = edit.at_start(graph)
    carried = emit("Div", emit("Gather", features, np.array(width), axis=2), float(_CARRIED))
    edit.replace(node.outputs[0], emit("Slice", features, [0], [width], [2]))
    edit.feed(graph, old, features, emit("Cast", carried, to=old.dtype))
    edit.prune(model)
    interface = Interface.of(opened).after(lambda x: np.rint(x[..., width] / _CARRIED))
    try:
        network = finish(model, interface)
    except ScanError:
        raise
    except Exception as error:
        raise ScanError(
            f"The model does not run on rows of {tokens.shape[1]} tokens ({first_line(error)})."
            " Pad them to its length."
        ) from error
    return network, np.column_stack([table, np.arange(len(table)) * _CARRIED]).astype(np.float32)
