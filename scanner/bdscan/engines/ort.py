"""The default engine: our gradient graph, run by onnxruntime."""

from functools import cached_property

import onnx_ir as ir

from bdscan.engines.base import Cost, Cut, GoalGradient, Stamped
from bdscan.engines.calls import Backward, GradientCall
from bdscan.engines.gradient_graph import GradientGraph
from bdscan.engines.runner import Runner
from bdscan.graph import layers
from bdscan.graph.network import Network
from bdscan.support import runtime
from bdscan.support.arrays import Floats, Ints


class OrtEngine:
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

    @cached_property
    def _forward(self) -> Runner:
        return self.runner(self.network.model)

    @cached_property
    def _real(self) -> Runner:
        return self.runner(self.network.rounded) if self.network.rounded else self._forward

    @cached_property
    def _inside(self) -> Runner:
        return self.runner(layers.with_features(self.network))

    @cached_property
    def _backward(self) -> Backward:
        return self._differentiate()

    def _differentiate(self) -> Backward:
        return GradientGraph(self.network, self.device, self.threads, pixels=self.bounded)

    def runner(self, model: ir.Model) -> Runner:
        return Runner(model, self.network, self.device, self.threads)

    def logits(self, x: Floats) -> Floats:
        return self.cost.count(self._forward(x), forward=len(x))[0]

    def real_logits(self, x: Floats) -> Floats:
        return self.cost.count(self._real(x), forward=len(x))[0]

    def features(self, x: Floats) -> list[Floats]:
        return self.cost.count(self._inside(x), forward=len(x))

    def gradient(self, stamped: Stamped, targets: Ints) -> tuple[Floats, Floats]:
        [results] = self._backward([GradientCall(stamped, targets)])
        logits, gradient = self.cost.count(results, gradient=stamped.index.size)
        return logits, gradient

    def goal_gradient(self, stamped: Stamped, targets: Ints, *, resisting: bool) -> GoalGradient:
        [results] = self._backward([GradientCall(stamped, targets, True, resisting)])
        logits, by_add, *by_keep = self.cost.count(results, gradient=stamped.index.size)
        return GoalGradient(logits, by_add, by_keep[0] if by_keep else None)

    def cut(self, layer: str | None) -> Cut | None:
        if (halves := layers.split(self.network, layer)) is None:
            return None
        name, front, back = halves
        features = OrtEngine(front, self.device, self.threads).logits
        return Cut(
            name, features, type(self)(back, self.device, self.threads, self.cost, bounded=False)
        )
