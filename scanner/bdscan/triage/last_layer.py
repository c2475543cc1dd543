"""The weights of the layer that gives the logits."""

import numpy as np
import onnx_ir as ir

from bdscan.graph import edit
from bdscan.graph.layers import WEIGHTED
from bdscan.graph.network import Network
from bdscan.support.arrays import Floats


def _rows(node: ir.Node) -> Floats | None:
    weights = edit.constant(node.inputs[1])
    if weights is None or weights.ndim < 2:
        return None
    if node.op_type == "Conv" or edit.attribute(node, "transB"):
        return np.asarray(weights.reshape(len(weights), -1), np.float32)
    return np.asarray(weights.reshape(-1, weights.shape[-1]).T, np.float32)


def _class_weights(network: Network) -> Floats | None:
    """[classes, features], or None if the graph does not end in one such layer."""
    last = next((n for n in reversed(network.model.graph) if n.op_type in WEIGHTED), None)
    rows = None if last is None else _rows(last)
    if rows is None or not np.isfinite(rows).all():
        return None
    if len(rows) == 1 and network.classes == 2:
        return np.concatenate([-rows / 2, rows / 2])
    return rows if len(rows) == network.classes else None


def mean_weights(network: Network) -> Floats | None:
    """Each class's mean weight, in standard errors from the median class's (Fields et al. 2021).

    A target must win whatever else the image shows, so its weights tend to be larger.
    """
    if (rows := _class_weights(network)) is None:
        return None
    error = (rows - rows.mean(0)).std() / np.sqrt(rows.shape[1])
    return np.asarray((rows.mean(1) - np.median(rows.mean(1))) / max(error, 1e-30))
