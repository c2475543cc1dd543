"""The default engine: our gradient graph, run by onnxruntime."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import onnx_ir as ir

from bdscan.engines.base import Cost, Cut
from bdscan.engines.calls import Backward, Call, CallingEngine, ForwardCall, GradientCall
from bdscan.engines.gradient_graph import GradientGraph
from bdscan.engines.runner import Runner
from bdscan.errors import ScanError
from bdscan.gradient.shortcuts import shortened
from bdscan.gradient.table import NoGradient
from bdscan.graph import layers
from bdscan.graph.network import Network
from bdscan.support import runtime
from bdscan.support.arrays import Floats

# Calls may come from several threads, and a half changes its whole along with itself.
_CHANGING = threading.RLock()


class GradientLost(ScanError):
    """No engine is left that gives a gradient. This one still gives scores."""


class _GradientFailed(ScanError):
    def __init__(self, cause: str) -> None:
        self.cause = cause
        super().__init__(f"{cause}. Use --engine auto.")


class OrtEngine(CallingEngine):
    name = "onnxruntime"
    differentiates = True

    def __init__(
        self,
        network: Network,
        device: str = "cpu",
        threads: int | None = None,
        cost: Cost | None = None,
        *,
        bounded: bool = True,
    ) -> None:
        self.network = network
        self.device = device
        self.threads = threads or runtime.usable_cores()
        self.cost = cost or Cost()
        self.bounded = bounded
        self.classes = network.classes
        self.why: str | None = None
        """Why it is a fallback."""
        self.successor: Callable[[str], OrtEngine] | None = None
        """Told why the gradient failed, it gives the engine that takes over."""
        self._kind = type(self)
        self._backward: Backward | None = None
        self._cuts: dict[str | None, Cut | None] = {}

    @cached_property
    def _logits(self) -> Runner:
        return self.runner(shortened(self.network.model, forward_only=True))

    @cached_property
    def _real_logits(self) -> Runner:
        return self.runner(self.network.rounded) if self.network.rounded else self._logits

    @cached_property
    def _features(self) -> Runner:
        return self.runner(shortened(layers.with_features(self.network), forward_only=True))

    @staticmethod
    def differentiate(engine: "OrtEngine") -> Backward:
        return GradientGraph(engine.network, engine.device, engine.threads, pixels=engine.bounded)

    def runner(self, model: ir.Model) -> Runner:
        return Runner(model, self.network, self.device, self.threads)

    def answer(self, calls: Sequence[Call]) -> list[list[Floats]]:
        answers: dict[int, list[Floats]] = {}
        forward = {i: call for i, call in enumerate(calls) if isinstance(call, ForwardCall)}
        for kind in dict.fromkeys(call.kind for call in forward.values()):
            inputs = {i: call.x for i, call in forward.items() if call.kind == kind}
            answers.update(zip(inputs, self._outputs(kind, [*inputs.values()]), strict=True))
        if rest := {i: call for i, call in enumerate(calls) if isinstance(call, GradientCall)}:
            answers.update(zip(rest, self._gradients([*rest.values()]), strict=True))
        return [answers[i] for i in range(len(calls))]

    def _outputs(self, kind: str, inputs: list[Floats]) -> list[list[Floats]]:
        runner: Runner = getattr(self, f"_{kind}")
        if len(inputs) == 1:
            return [runner(inputs[0])]
        ends = np.cumsum([len(x) for x in inputs])[:-1]
        outputs = [np.split(output, ends) for output in runner(np.concatenate(inputs))]
        return [list(own) for own in zip(*outputs, strict=True)]

    def _gradients(self, calls: Sequence[GradientCall]) -> list[list[Floats]]:
        while self.differentiates:
            try:
                with _CHANGING:
                    if not self.differentiates:
                        break
                    kind = self._kind
                    backward = self._backward = self._backward or kind.differentiate(self)
                return backward(calls)
            except Exception as error:
                with _CHANGING:
                    if kind is not self._kind:  # another call met the fault first
                        continue
                    if self.successor is None and isinstance(error, ScanError):
                        raise
                    self._give_way(self.cause_of(error))
        raise GradientLost(f"{self.why} --engine forward looks for small patches without one.")

    def cause_of(self, error: Exception) -> str:
        """As the start of a sentence."""
        if isinstance(error, NoGradient | _GradientFailed):
            return error.cause
        return f"The gradient from {self.name} failed ({runtime.cause(error)})"

    def _give_way(self, cause: str) -> None:
        """Searches hold on to this object, so it becomes its successor."""
        if self.successor is None:
            raise _GradientFailed(cause)
        heir = self.successor(cause)
        self.name, self.differentiates, self.why = heir.name, heir.differentiates, heir.why
        self.successor, self._kind, self._backward = heir.successor, heir._kind, heir._backward

    def cut(self, layer: str | None) -> Cut | None:
        if layer not in self._cuts:
            self._cuts[layer] = self._cut(layer)
        return self._cuts[layer]

    def _cut(self, layer: str | None) -> Cut | None:
        if (halves := layers.split(self.network, layer)) is None:
            return None
        name, front, back = halves
        return Cut(name, OrtEngine(front, self.device, self.threads).logits, self._half(back))

    def _half(self, network: Network) -> "OrtEngine":
        """It falls back along with the whole, so that the report names one engine."""
        half = self._kind(network, self.device, self.threads, self.cost, bounded=False)

        def successor(cause: str) -> OrtEngine:
            if self.name == half.name:
                self._give_way(cause)
            return self._half(network)

        half.why, half.successor = self.why, successor
        return half
