"""The default engine: our gradient graph, run by onnxruntime."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
import onnx_ir as ir

from bdscan import runtime
from bdscan.arrays import Floats, Ints
from bdscan.engines.base import Cost, Cut
from bdscan.gradient.objective import margin_gradient
from bdscan.graph import edit, layers
from bdscan.graph.network import Network

# Activation values in one run. On a CPU small batches stay in the cache and are faster.
_VALUES_A_RUN = {"cpu": 2_000_000, "cuda": 200_000_000}
_LARGEST_BATCH = {"cpu": 64, "cuda": 1024}

Backward = Callable[[Floats, Floats, Ints], list[Floats]]


class _Runner:
    """Runs one graph on any number of images.

    On a CPU each thread takes whole batches. That scales better than splitting small operators
    among threads, and the results do not depend on the number of threads.
    """

    def __init__(self, model: ir.Model, engine: "OrtEngine") -> None:
        self._names = [value.name for value in model.graph.inputs]
        self._session = runtime.open_session(model, engine.device, threads=1)
        self._threads = engine.threads if engine.device == "cpu" else 1
        self._fixed = engine.network.fixed_batch
        self._batch = batch_size(engine.network, engine.device)

    def _run(self, arrays: Sequence[Floats]) -> list[Floats]:
        count = len(arrays[0])
        if self._fixed:
            arrays = [array[np.arange(self._fixed) % count] for array in arrays]
        feeds = dict(zip(self._names, map(np.ascontiguousarray, arrays), strict=True))
        return [output[:count] for output in self._session.run(None, feeds)]

    def __call__(self, *arrays: Floats) -> list[Floats]:
        starts = range(0, len(arrays[0]), self._batch)
        batches = [[array[start : start + self._batch] for array in arrays] for start in starts]
        if len(batches) == 1 or self._threads == 1:
            results = list(map(self._run, batches))
        else:
            with ThreadPoolExecutor(self._threads) as pool:
                results = list(pool.map(self._run, batches))
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]


def batch_size(network: Network, device: str) -> int:
    if network.fixed_batch:
        return network.fixed_batch
    kind = device.partition(":")[0]
    traced = [v for node in network.model.graph for v in node.outputs if v.shape is not None]
    values = sum(abs(math.prod(edit.dims(value))) for value in traced)
    return min(_LARGEST_BATCH[kind], max(1, _VALUES_A_RUN[kind] // max(1, values)))


class OrtEngine:
    name = "onnxruntime"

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
    def _forward(self) -> _Runner:
        return _Runner(self.network.model, self)

    @cached_property
    def _real(self) -> _Runner:
        return _Runner(self.network.rounded, self) if self.network.rounded else self._forward

    @cached_property
    def _inside(self) -> _Runner:
        return _Runner(layers.with_features(self.network), self)

    @cached_property
    def _backward(self) -> Backward:
        return self._differentiate()

    def _differentiate(self) -> Backward:
        return _Runner(margin_gradient(self.network, clip=self.bounded), self)

    def prepare(self) -> None:
        """Build the gradient now, so that a model without one fails here."""
        _ = self._backward

    def logits(self, x: Floats) -> Floats:
        return self.cost.count(self._forward(x), forward=len(x))[0]

    def real_logits(self, x: Floats) -> Floats:
        return self.cost.count(self._real(x), forward=len(x))[0]

    def features(self, x: Floats) -> list[Floats]:
        return self.cost.count(self._inside(x), forward=len(x))

    def gradient(self, x: Floats, perturbation: Floats, targets: Ints) -> tuple[Floats, Floats]:
        results = self._backward(x, perturbation, targets.astype(np.int64))
        logits, gradient = self.cost.count(results, gradient=len(x))
        return logits, gradient

    def cut(self, layer: str | None) -> Cut | None:
        if (halves := layers.split(self.network, layer)) is None:
            return None
        name, front, back = halves
        features = OrtEngine(front, self.device, self.threads).logits
        return Cut(
            name, features, type(self)(back, self.device, self.threads, self.cost, bounded=False)
        )
