"""Find the class scores as they are before a final Softmax or Sigmoid.

Probabilities saturate: on a confident model their gradient is zero, and in an int8 model most
of them are exactly zero.
"""

import numpy as np
import onnx_ir as ir

from bdscan.errors import ScanError
from bdscan.graph import classical, edit
from bdscan.support.arrays import Floats

_SQUASHES = {"Softmax", "LogSoftmax", "Sigmoid"}
_DECISIONS = {"ArgMax", "TopK"}
_PACKAGING = {"Identity", "Cast", "Reshape", "Flatten", "Squeeze", "Unsqueeze"}
_PACKAGING |= {"QuantizeLinear", "DequantizeLinear", "Dropout"}
_TINY = 1e-30
# A forest gives most classes no vote at all. About one tree's vote stands in for none.
_ONE_VOTE = 0.01


def _behind(output: ir.Value) -> ir.Value:
    """Walk back over the steps that only present the scores."""
    scores = value = output
    while (node := value.producer()) is not None:
        if node.op_type in _SQUASHES | _DECISIONS:
            scores = edit.operand(node, 0)
        elif node.op_type not in _PACKAGING | {"ArrayFeatureExtractor"}:
            break
        # scikit-learn looks the winning index up in a table of labels, which is input 0.
        value = edit.operand(node, 1 if node.op_type == "ArrayFeatureExtractor" else 0)
    return scores


def _outputs(graph: ir.Graph, name: str | None, image: str | None) -> list[ir.Value]:
    """Those that `--logits` and `--input` leave to choose from."""
    if name is not None:
        values = ir.convenience.create_value_mapping(graph)
        if name not in values:
            outputs = _names(list(graph.outputs))
            raise ScanError(f"The model has no tensor {name!r}. Its outputs: {outputs}.")
        return [values[name]]
    fed = edit.downstream(graph, [value for value in graph.inputs if value.name == image])
    return [output for output in graph.outputs if output in fed] or list(graph.outputs)


def keep_logits(model: ir.Model, name: str | None = None, image: str | None = None) -> None:
    """Make the logits the graph's only output."""
    outputs = _outputs(model.graph, name, image)
    if name is None and (scores := classical.scores_of(model)) is not None:
        outputs = [scores]
    candidates = {_behind(output) for output in outputs}
    if len(candidates) > 1:
        candidates = {_behind(o) for o in outputs if _behind(o) is not o} or candidates
    if len(candidates) != 1:
        raise ScanError(
            f"The model has {len(outputs)} outputs ({_names(outputs)}). Name the class scores"
            " with --logits."
        )
    edit.set_outputs(model, list(candidates))
    classical.TABLE.apply(model)


def rivals_of(model: ir.Model, opened: ir.Model) -> list[str]:
    """The outputs of `model` that come from other scores than the output of `opened`."""
    if classical.scores_of(model) is not None:
        return []
    chosen = opened.graph.outputs[0].name
    return [str(output.name) for output in model.graph.outputs if _behind(output).name != chosen]


def from_labels(model: ir.Model, classes: int, batch: int) -> Floats:
    """Turn an output of class numbers into scores, and return a sample of those."""
    emit = edit.Builder(model.graph)
    column = emit("Reshape", emit("Cast", model.graph.outputs[0], to=ir.DataType.FLOAT), [-1, 1])
    distances = emit("Abs", emit("Sub", column, np.arange(classes, dtype=np.float32)))
    edit.set_outputs(model, [emit("Neg", distances)])
    return np.full((batch, classes), -1, np.float32)


def _names(values: list[ir.Value]) -> str:
    return ", ".join(repr(value.name) for value in values)


def as_matrix(model: ir.Model, sample: Floats, batch: int) -> int:
    """Make the output float32 logits [N, classes], given its value on `batch` test images."""
    if sample.ndim == 0 or sample.shape[0] != batch or sum(n > 1 for n in sample.shape[1:]) > 1:
        raise ScanError(
            f"For {batch} images the model returns the shape {list(sample.shape)}, not one score"
            " a class. bdscan scans classifiers, not detectors or segmenters; if the scores are"
            " inside this model, name them with --logits."
        )
    emit = edit.Builder(model.graph)
    scores = model.graph.outputs[0]
    rows = sample.reshape(batch, -1)
    if sample.dtype != np.float32:
        scores = emit("Cast", scores, to=ir.DataType.FLOAT)
    if sample.ndim != 2:
        scores = emit("Reshape", scores, [-1, rows.shape[1]])
    if rows.shape[1] == 1:
        scores = emit("Mul", scores, np.array([-0.5, 0.5], np.float32))
    elif rows.min() >= 0 and np.allclose(rows.sum(1), 1, atol=1e-3):
        # Probabilities with no Softmax to step behind: written out by hand, or an ensemble's mean.
        votes = any(node.op_type.startswith("TreeEnsemble") for node in model.graph)
        scores = emit("Log", emit("Add", scores, _ONE_VOTE if votes else _TINY))
    edit.set_outputs(model, [scores])
    return max(2, rows.shape[1])
