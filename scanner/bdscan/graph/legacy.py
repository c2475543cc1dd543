"""Mend what old and faulty exporters write, before the opset is lifted."""

import onnx
import onnx_ir as ir

from bdscan.graph import edit

PARKED = "bdscan.parked"
"""A domain for operators that the version converter would refuse. `fused.py` expands them."""


def drop_maps(graph: onnx.GraphProto) -> None:
    """scikit-learn's ZipMap only names the scores, in a type that onnx-ir cannot read."""
    for node in graph.node:
        if node.op_type == "ZipMap":
            node.op_type, node.domain = "Identity", ""
            del node.attribute[:]
    for value in (*graph.output, *graph.value_info):
        if value.type.sequence_type.elem_type.HasField("map_type"):
            value.ClearField("type")


def _park(node: ir.Node, model: ir.Model) -> None:
    node.domain = PARKED
    model.opset_imports[PARKED] = 1


def _trains(node: ir.Node, opset: int) -> bool:
    """Whether a BatchNormalization uses its input's own statistics, as NFNets do on weights."""
    if opset >= 14:
        return bool(edit.attribute(node, "training_mode"))
    return len(node.outputs) > 1 and not edit.attribute(node, "is_test")


def _batch_norm(node: ir.Node, model: ir.Model, opset: int) -> None:
    if any(value.uses() or value.is_graph_output() for value in node.outputs[1:]):
        return
    per_value, trains = edit.attribute(node, "spatial", 1) == 0, _trains(node, opset)
    for name in ("spatial", "is_test", "consumed_inputs", "training_mode"):
        node.attributes.pop(name, None)
    node.resize_outputs(1)
    if trains:
        node.op_type = "BatchStatistics"
        _park(node, model)
    # MXNet writes `spatial=0` on ordinary layers too, whose statistics have one axis.
    elif per_value and (scale := edit.constant(node.inputs[1])) is not None and scale.ndim > 1:
        _park(node, model)


def _dropout(node: ir.Node, varying: set[ir.Value]) -> None:
    """One that was exported in training mode is left out too. The proof sees if that matters."""
    masked = any(mask.uses() or mask.is_graph_output() for mask in node.outputs[1:])
    if not masked and not any(value in varying for value in node.inputs[1:]):
        node.op_type = "Identity"
        node.attributes.clear()
        node.resize_inputs(1)
        node.resize_outputs(1)


def mend(model: ir.Model) -> None:
    graph, opset = model.graph, model.opset_imports.get("", 18)
    images = [v for v in graph.inputs if not (v.is_initializer() or edit.is_scalar(v))]
    varying = edit.downstream(graph, images, shapes=True)
    for node in list(graph.all_nodes()):
        if node.domain:
            continue
        if node.op_type == "Dropout" and node.graph is graph:
            _dropout(node, varying)
        elif node.op_type == "BatchNormalization":
            _batch_norm(node, model, opset)
        elif node.op_type in ("Erfc", "ImageScaler") or (
            node.op_type == "LayerNormalization" and opset < 17
        ):
            _park(node, model)
