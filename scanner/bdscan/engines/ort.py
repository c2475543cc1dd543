"""The default engine: our gradient graph, run by onnxruntime."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import onnx_ir as ir

from bdscan.engines.base import Cost, Cut, GoalGradient, Stamped, margins, unpacked
from bdscan.engines.runner import Runner
from bdscan.gradient.objective import margin_gradient
from bdscan.graph import layers
from bdscan.graph.network import Network
from bdscan.support import runtime
from bdscan.support.arrays import Floats, Ints

Backward = Callable[[Stamped, Ints], list[Floats]]


class _GradientGraph:
    """The images go to the device once, and each step sends only their numbers and the stamps."""

    def __init__(self, engine: "OrtEngine") -> None:
        self._runner = engine.runner(margin_gradient(engine.network, pixels=engine.bounded))
        self._device, self._stored_as = engine.device, np.uint8 if engine.bounded else np.float32
        self._held: tuple[Floats, Any] | None = None

    def _resident(self, pool: Floats) -> Any:
        if self._held and self._held[0] is pool:
            return self._held[1]
        value = runtime.place(pool.astype(self._stored_as, copy=False), self._device)
        if len(pool) > 1:  # the blank one of `Stamped.of` must not evict the images
            self._held = pool, value
        return value

    def __call__(self, stamped: Stamped, targets: Ints) -> list[Floats]:
        goals, images = stamped.index.shape
        whole = np.ones((goals, *[1] * (stamped.add.ndim - 1)), np.float32)
        stamps = stamped.add, whole if stamped.mask is None else 1 - stamped.mask
        shared = [self._resident(stamped.pool), *(runtime.place(s, self._device) for s in stamps)]
        rows = stamped.index.ravel(), np.arange(goals).repeat(images), targets.repeat(images)
        return self._runner(*(row.astype(np.int64) for row in rows), shared=shared)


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
        return _GradientGraph(self)

    def runner(self, model: ir.Model) -> Runner:
        return Runner(model, self.network, self.device, self.threads)

    def logits(self, x: Floats) -> Floats:
        return self.cost.count(self._forward(x), forward=len(x))[0]

    def real_logits(self, x: Floats) -> Floats:
        return self.cost.count(self._real(x), forward=len(x))[0]

    def features(self, x: Floats) -> list[Floats]:
        return self.cost.count(self._inside(x), forward=len(x))

    def gradient(self, stamped: Stamped, targets: Ints) -> tuple[Floats, Floats]:
        results = self._backward(stamped, targets)
        logits, gradient = self.cost.count(results, gradient=stamped.index.size)
        return logits, gradient

    def goal_gradient(self, stamped: Stamped, targets: Ints, *, resisting: bool) -> GoalGradient:
        logits, gradient = self.gradient(stamped, targets)
        logits = logits.reshape(*stamped.index.shape, -1)
        gradient = gradient.reshape(*stamped.index.shape, *stamped.add.shape[1:])
        if resisting:
            weights = 1 / (1 + np.exp(np.minimum(margins(logits, targets[:, None]), 30)))
            gradient *= weights.reshape(*weights.shape, *[1] * (gradient.ndim - 2))
        by_keep = None
        if stamped.mask is not None:
            x = unpacked(stamped.pool[stamped.index])
            by_keep = np.einsum("gbc...,gbc...->g...", gradient, x)[:, None]
        return GoalGradient(logits, gradient.sum(1), by_keep)

    def cut(self, layer: str | None) -> Cut | None:
        if (halves := layers.split(self.network, layer)) is None:
            return None
        name, front, back = halves
        features = OrtEngine(front, self.device, self.threads).logits
        return Cut(
            name, features, type(self)(back, self.device, self.threads, self.cost, bounded=False)
        )
