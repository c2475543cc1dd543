"""Run the file as it was delivered, and measure how far its outputs are from our logits."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from scipy.special import expit, log_softmax, softmax

from bdscan.graph import plain, protos
from bdscan.graph.interface import Interface
from bdscan.graph.opset import cap_opset
from bdscan.graph.outputs import Head
from bdscan.support.arrays import Floats, Ints

Rows = list[NDArray[Any]]
"""For each head, a row an image."""

_SQUASH: dict[str, Callable[[Floats], Floats]] = {
    "Softmax": lambda z: softmax(z, 1),
    "LogSoftmax": lambda z: log_softmax(z, 1),
    "Sigmoid": expit,
}
# Probabilities are compared as logarithms, down to these. A Sigmoid has few digits near 1, and a
# quantised probability has 256 levels.
_FLOORS, _ROUNDED_FLOOR = {"Softmax": 1e-12, "LogSoftmax": 1e-12, "Sigmoid": 1e-3}, 0.05
_BATCH = 8
_TYPES = {"float": "float32", "double": "float64"}
_ERFC = """<domain: "bdscan.eased", opset_import: ["": {}]>
Erfc (x) => (y) {{ one = Constant<value_float = 1.0>()  odd = Erf(x)  y = Sub(one, odd) }}"""


def _eased(model: onnx.ModelProto) -> list[str]:
    """Mend the labels and names for which alone onnxruntime refuses a file, and say which."""
    changes, opset = [], protos.opset_of(model, 0)
    cap_opset(model, "The model")
    if (capped := protos.opset_of(model, 0)) != opset:
        changes.append(f"its opset {opset} called {capped}")
    if model.ir_version > plain.IR_VERSION:
        changes.append(f"its IR version {model.ir_version} called {plain.IR_VERSION}")
        model.ir_version = plain.IR_VERSION
    if nodes := [n for n in protos.nodes_of(model) if (n.domain, n.op_type) == ("", "Erfc")]:
        changes.append("Erfc written as 1 - Erf")
        model.functions.append(function := onnx.parser.parse_function(_ERFC.format(capped)))
        model.opset_import.append(onnx.helper.make_opsetid(function.domain, 1))
        model.ir_version = plain.IR_VERSION
        for node in nodes:
            node.domain = function.domain
    return changes


def _typed(array: NDArray[Any], declared: str) -> NDArray[Any]:
    name = declared.removeprefix("tensor(").removesuffix(")")
    dtype = np.dtype(_TYPES.get(name, name))
    if dtype.kind in "iu" and dtype.itemsize == 1 and array.dtype.kind == "f":
        array = np.rint(array).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.array(array, dtype, order="C")


def _rows(output: Any, count: int) -> NDArray[Any]:
    if isinstance(output, list):  # of a ZipMap
        output = np.array([list(row.values()) for row in output])
    if count > 1 and len(output) != count:
        raise ValueError(f"{count} images gave the shape {list(output.shape)}")
    return np.reshape(output, (count, -1))


class Untouched:
    """Takes what the rewritten graph takes. Raises whatever onnxruntime raises."""

    def __init__(
        self, content: bytes, interface: Interface, threads: int = 1, *, optimise: bool = True
    ) -> None:
        self.interface, self.eased = interface, list[str]()
        self._outputs = [head.output for head in interface.heads]
        self.batch = interface.batch or _BATCH
        with contextlib.suppress(Exception):
            self._session = session = plain.session(content, threads, optimise=optimise)
            fed = {value.name for value in session.get_inputs()}
            given = {value.name for value in session.get_outputs()}
            if fed <= {interface.input, *interface.values} and given >= set(self._outputs):
                return
        model = onnx.load_model_from_string(content)
        protos.cut(model, self._outputs)
        try:
            self._session = plain.session(model.SerializeToString(), threads, optimise=optimise)
        except Exception:
            if not (eased := _eased(model)):
                raise
            self._session = plain.session(model.SerializeToString(), threads, optimise=optimise)
            self.eased = eased

    def feeds(self, x: Floats) -> dict[str, NDArray[Any]]:
        image = self.interface.encode(x)
        image = image if self.interface.batched else image[0]
        feeds = {}
        for value in self._session.get_inputs():
            array = image
            if value.name != self.interface.input:
                array = self.interface.values[value.name]
                pairs = zip(value.shape, [*image.shape, *[1] * array.ndim], strict=False)
                shape = [n if isinstance(n, int) and n > 0 else m for n, m in pairs]
                array = np.broadcast_to(array, shape)
            feeds[value.name] = _typed(array, value.type)
        return feeds

    def _in_batches(self, x: Floats, size: int) -> Rows:
        parts = []
        for start in range(0, len(x), size):
            part = x[start : start + size]
            whole = part[np.arange(self.interface.batch or len(part)) % len(part)]
            outputs = self._session.run(self._outputs, self.feeds(whole))
            parts.append([_rows(output, len(whole))[: len(part)] for output in outputs])
        return [np.concatenate(rows) for rows in zip(*parts, strict=True)]

    def run(self, x: Floats, *, singly: bool = False) -> Rows:
        """Many files declare an open batch, and take one image only."""
        if self.batch > 1 and not self.interface.batch:
            with contextlib.suppress(Exception):
                return self._in_batches(x, 1 if singly else self.batch)
            self.batch = 1
        return self._in_batches(x, self.batch)

    def _named(self, head: Head, rows: NDArray[Any], classes: int) -> NDArray[np.bool_]:
        """For each image, which classes the output names as the winner."""
        if not head.decides:
            if rows.shape[1] > 1:
                return np.asarray(rows == rows.max(1, keepdims=True))
            scale, zero = head.grid
            second = (rows.astype(float) - zero) * scale > 0.5 * (bool(head.squashes) or head.ranks)
            return np.column_stack([~second, second])
        labels = np.array([_text(label) for label in head.labels or range(classes)])
        return np.asarray(np.array([[_text(label)] for label in rows[:, 0].tolist()]) == labels)

    def winners(self, x: Floats, classes: int) -> Ints:
        """The class of each image, or -1. Of equal scores the first wins, as in `argmax`."""
        named = self._named(self.interface.heads[0], self.run(x)[0], classes)
        return np.asarray(np.where(named.any(1), named.argmax(1), -1))

    def _gap(self, head: Head, rows: NDArray[Any], logits: Floats, rounds: bool) -> Floats:
        ours, floor = logits.astype(float), self.interface.floor
        last = head.squashes[-1] if head.squashes else "Softmax" if floor else None
        if not (head.decides or head.ranks) and rows.shape[1] == 1:
            ours = np.diff(ours)
        if not head.ranks:
            ours = np.maximum(np.exp(ours) - floor, 0) if floor else ours
            for name in head.squashes:
                ours = _SQUASH[name](ours)

        def as_logits(values: Floats) -> Floats:
            if last is None or head.ranks:
                return values
            low = _ROUNDED_FLOOR if rounds else _FLOORS[last]
            p = np.exp(values) if last == "LogSoftmax" else values
            return np.asarray(np.log(p + low) - (np.log(1 - p + low) if last == "Sigmoid" else 0))

        ours = as_logits(ours)
        if head.decides or head.ranks:
            named = self._named(head, rows, ours.shape[1])
            if named.shape != ours.shape:
                return np.full(len(rows), np.inf)
            return np.asarray(ours.max(1) - np.where(named, ours, -np.inf).max(1))
        theirs = as_logits((rows.astype(float) - head.grid[1]) * head.grid[0])
        if theirs.shape != ours.shape:
            return np.full(len(rows), np.inf)
        same = np.isclose(ours, theirs, rtol=1e-5, atol=0, equal_nan=True)
        return np.asarray(np.where(same, 0, np.abs(ours - theirs)).max(1))

    def gaps(self, rows: Rows, logits: Floats, *, rounds: bool) -> Floats:
        """For each image the largest difference, in logits, of any output from what ours imply."""
        pairs = zip(self.interface.heads, rows, strict=True)
        with np.errstate(all="ignore"):
            gaps = np.max([self._gap(head, own, logits, rounds) for head, own in pairs], axis=0)
        # A search that meets NaN says so itself.
        return np.asarray(
            np.where(np.isnan(gaps), np.where(np.isnan(logits).any(1), 0, np.inf), gaps)
        )


def _text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return label if isinstance(label, str) else repr(float(label))
