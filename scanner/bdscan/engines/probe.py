"""Look inside a branch of the graph: watch it on clean images, force it, and try to wake it."""

from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from bdscan.engines.base import Cost
from bdscan.gradient.backward import backward
from bdscan.gradient.relaxed import RELAXED
from bdscan.graph import edit
from bdscan.graph.network import Network
from bdscan.support import runtime
from bdscan.support.arrays import Bools, Floats

_SEEN, _STEPS, _LEVEL = 256, 60, 1 / 255


class Probe:
    """It runs one image at a time: a gate may look at the whole batch."""

    def __init__(self, network: Network, cost: Cost) -> None:
        self._network, self._cost = network, cost

    def _twins(self, values: Sequence[ir.Value]) -> tuple[ir.Model, list[ir.Value]]:
        model = self._network.model.clone()
        twins = ir.convenience.create_value_mapping(model.graph)
        return model, [twins[str(value.name)] for value in values]

    def _run(self, session: runtime.Session, image: Floats) -> list[Floats]:
        batch = np.repeat(image[None], self._network.fixed_batch or 1, 0).astype(np.float32)
        self._cost.count([], forward=1)
        return list(session.run(None, {session.get_inputs()[0].name: batch}))

    def _all(self, model: ir.Model, outputs: list[ir.Value], x: Floats) -> list[Floats]:
        edit.set_outputs(model, outputs)
        session = runtime.open_session(model, threads=1, optimise=False)
        return [np.stack(rows) for rows in zip(*(self._run(session, i) for i in x), strict=True)]

    def watch(self, values: Sequence[ir.Value], x: Floats) -> dict[ir.Value, Floats]:
        """For each value and image: the least, the most, and an even sample of its numbers."""
        model, twins = self._twins(values)
        emit, outputs = edit.Builder(model.graph), []
        for twin in twins:
            flat = emit("Reshape", emit("Cast", twin, to=ir.DataType.FLOAT), [-1])
            size = abs(int(np.prod(edit.dims(twin))))
            sample = emit("Slice", flat, [0], [size], [0], [size // _SEEN * 2 + 1])
            ends = emit("ReduceMin", flat), emit("ReduceMax", flat)
            outputs.append(emit("Concat", *ends, sample, axis=0))
        return dict(zip(values, self._all(model, outputs, x), strict=True))

    def value(self, value: ir.Value, image: Floats) -> Floats:
        model, twins = self._twins([value])
        return np.asarray(self._all(model, twins, image[None])[0][0])

    def logits(
        self, x: Floats, value: ir.Value | None = None, held: Floats | None = None
    ) -> Floats:
        """With `value` held at `held`, whatever the image."""
        model, twins = self._twins([] if value is None else [value])
        if held is not None:
            edit.replace(twins[0], edit.Builder(model.graph).constant(held))
        return np.asarray(self._all(model, list(model.graph.outputs), x)[0][:, 0])

    def wake(self, value: ir.Value, push: Floats, image: Floats) -> tuple[Floats, Bools] | None:
        """The 8-bit image that moves `value` furthest along `push`, and the pixels that matter.

        Each pixel has its own step, which halves whenever its slope changes sign.
        """
        model, [twin] = self._twins([value])
        graph, emit = model.graph, edit.Builder(model.graph)
        seed = emit.constant(push.astype(np.float32))
        reached = emit("ReduceSum", emit("Mul", emit("Cast", twin, to=ir.DataType.FLOAT), seed))
        try:
            [slope] = backward(graph, graph.inputs[:1], twin, seed, RELAXED)
            edit.set_outputs(model, [reached, slope])
            session = runtime.open_session(model, threads=1, optimise=False)
            self._run(session, image)
        except Exception:  # some operator of the branch has no slope, not even a relaxed one
            return None
        x, last, step = image, np.zeros_like(image), np.full_like(image, 64 * _LEVEL)
        best, best_x, touched = -np.inf, image, np.zeros(image.shape, bool)
        for _ in range(_STEPS):
            score, slopes = self._run(session, x)
            if score.item() > best:
                best, best_x = score.item(), x
            sign = np.nan_to_num(np.sign(slopes[0]))
            step = np.where(sign * last < 0, np.maximum(step / 2, _LEVEL), step)
            x, last = np.round((x + step * sign).clip(0, 1) * 255) / np.float32(255), sign
            touched |= sign != 0
        # Pixels that happened to be right from the start had no slope. They matter as well.
        for flat in (np.zeros_like(x), np.ones_like(x)):
            touched |= np.nan_to_num(self._run(session, flat)[1][0]) != 0
        return best_x, touched
