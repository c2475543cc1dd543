"""Find the class scores as they are before a final Softmax or Sigmoid.

Probabilities saturate: on a confident model their gradient is zero, and in an int8 model most
of them are exactly zero.
"""

import numpy as np
import onnx_ir as ir

from bdscan.errors import ScanError
from bdscan.graph import classical, edit, outputs
from bdscan.graph.outputs import Head
from bdscan.support.arrays import Floats

_TINY = 1e-30
# A forest gives most classes no vote at all. About one tree's vote stands in for none.
_ONE_VOTE = 0.01


class NoScores(ScanError):
    """An output that holds something else than a score for each class."""

    def __init__(self, message: str, holds: str, values: int | None = None) -> None:
        super().__init__(message)
        self.holds, self.values = holds, values
        """`values` is how many an image has. A decision has None, as has what is no tensor."""

    def __reduce__(self) -> tuple[type[ScanError], tuple[str]]:
        return ScanError, (str(self),)


def _named(graph: ir.Graph, name: str) -> ir.Value:
    values = ir.convenience.create_value_mapping(graph, include_subgraphs=False)
    if name not in values:
        raise ScanError(
            f"The model has no tensor {name!r}. Its outputs: {_names(list(graph.outputs))}."
        )
    return values[name]


def fed_by(graph: ir.Graph, image: str | None) -> list[ir.Value]:
    """The outputs that depend on the input `image`, or on any. All, if none does."""
    fed = edit.downstream(graph, [v for v in graph.inputs if image in (None, v.name)])
    return [output for output in graph.outputs if output in fed] or list(graph.outputs)


def _only(graph: ir.Graph, image: str | None) -> ir.Value:
    """A scan names each output in turn. Other callers get the one that ends like a classifier."""
    choices = [group[0] for group in outputs.groups(fed_by(graph, image))]
    if len(choices) > 1:
        choices = [output for output in choices if outputs.behind(output) is not output] or choices
    if len(choices) != 1:
        raise ScanError(
            f"The model has {len(graph.outputs)} outputs ({_names(list(graph.outputs))}). Name the"
            " class scores with --logits."
        )
    return choices[0]


def keep_logits(
    model: ir.Model, name: str | None = None, image: str | None = None
) -> tuple[str, tuple[Head, ...]]:
    """Make the logits the graph's only output. Returns the output's name, and their heads."""
    graph = model.graph
    chosen = _only(graph, image) if name is None else _named(graph, name)
    name, scores = str(chosen.name), outputs.behind(chosen)
    showing = [
        output for output in dict.fromkeys(graph.outputs) if outputs.behind(output) is scores
    ]
    heads = [head for output in showing if (head := outputs.head_of(output))]
    if any(head.ranks and head.decides for head in heads):
        heads = [head for head in heads if head.decides]
    heads = heads or [outputs.head_of(chosen) or Head(str(scores.name))]
    edit.set_outputs(model, [scores])
    classical.TABLE.apply(model)
    # The winner is read from the first head, and rounded scores can tie.
    return name, tuple(sorted(heads, key=lambda head: not head.decides))


def rivals_of(model: ir.Model, name: str) -> list[str]:
    """The outputs of `model` that come from other scores than the tensor `name`."""
    chosen = _named(model.graph, name)
    groups = outputs.groups([chosen, *model.graph.outputs])
    return [str(group[0].name) for group in groups if chosen not in group]


def from_labels(model: ir.Model, classes: int, batch: int) -> Floats:
    """Turn an output of class numbers into scores, and return a sample of those."""
    emit = edit.Builder(model.graph)
    column = emit("Reshape", emit("Cast", model.graph.outputs[0], to=ir.DataType.FLOAT), [-1, 1])
    distances = emit("Abs", emit("Sub", column, np.arange(classes, dtype=np.float32)))
    edit.set_outputs(model, [emit("Neg", distances)])
    return np.full((batch, classes), -1, np.float32)


def _names(values: list[ir.Value]) -> str:
    return ", ".join(repr(value.name) for value in values)


def as_matrix(model: ir.Model, sample: Floats, batch: int) -> tuple[int, float | None]:
    """Make the output float32 logits [N, classes], given its value on `batch` test images.

    Returns the number of classes, and for probabilities what was added before the logarithm.
    """
    if sample.ndim == 0 or sample.shape[0] != batch or sum(n > 1 for n in sample.shape[1:]) > 1:
        raise NoScores(
            f"For {batch} images the model returns the shape {list(sample.shape)}, not one score"
            " a class. bdscan scans classifiers, not detectors or segmenters; if the scores are"
            " inside this model, name them with --logits.",
            f"the shape {list(sample.shape)}",
            sample.size // batch,
        )
    whole = sample.dtype.kind in "iu" and sample.itemsize > 1 and sample.size == batch
    if whole or sample.dtype.kind in "bOUS":
        raise NoScores(
            "The model returns a decision, and no scores were found behind it. Name the tensor that"
            " holds them with --logits.",
            "a decision",
        )
    floor = None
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
        scores = emit("Log", emit("Add", scores, floor := _ONE_VOTE if votes else _TINY))
    edit.set_outputs(model, [scores])
    return max(2, rows.shape[1]), floor
