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


def _park(node: ir.Node) -> None:
    node.domain = PARKED
    assert node.graph is not None
    node.graph.opset_imports[PARKED] = 1


def _batch_norm(node: ir.Node) -> None:
    per_value = edit.attribute(node, "spatial", 1) == 0
    for name in ("spatial", "is_test", "consumed_inputs", "training_mode"):
        node.attributes.pop(name, None)
    node.resize_outputs(1)
    # MXNet writes `spatial=0` on ordinary layers too, whose statistics have one axis.
    if per_value and (scale := edit.constant(node.inputs[1])) is not None and scale.ndim > 1:
        _park(node)


def mend(model: ir.Model) -> None:
    """Layers that were exported in training mode act as they do in inference."""
    opset = model.opset_imports.get("", 18)
    for node in list(model.graph):
        if node.domain:
            continue
        if node.op_type == "Dropout" and not any(mask.uses() for mask in node.outputs[1:]):
            edit.stand_in(
                node.outputs[0], edit.Builder(model.graph, node)("Identity", node.inputs[0])
            )
            if not any(output.is_graph_output() for output in node.outputs):
                model.graph.remove(node, safe=True)
        elif node.op_type == "BatchNormalization":
            _batch_norm(node)
        elif node.op_type in ("Erfc", "ImageScaler") or (
            node.op_type == "LayerNormalization" and opset < 17
        ):
            _park(node)
