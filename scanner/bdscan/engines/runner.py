"""Run one graph on any number of images, in batches that fit."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import onnx_ir as ir

from bdscan.errors import ScanError
from bdscan.graph import edit
from bdscan.graph.network import Network
from bdscan.support import runtime
from bdscan.support.arrays import Floats

# Activation values in one run. On a CPU small batches stay in the cache and are faster.
_VALUES_A_RUN = {"cpu": 2_000_000, "cuda": 200_000_000}
_LARGEST_BATCH = {"cpu": 64, "cuda": 1024}
# How onnxruntime's arena, CUDA, cuDNN, cuBLAS and C++ say it.
_NO_MEMORY = ["failed to allocate", "available memory of", "out of memory", "alloc_failed"]
_NO_MEMORY += ["bad_alloc", "allocation_failed"]


def batch_size(network: Network, device: str) -> int:
    if network.fixed_batch:
        return network.fixed_batch
    kind = device.partition(":")[0]
    traced = [v for node in network.model.graph for v in node.outputs if v.shape is not None]
    values = sum(abs(math.prod(edit.dims(value))) for value in traced)
    return min(_LARGEST_BATCH[kind], max(1, _VALUES_A_RUN[kind] // max(1, values)))


@cache
def _workers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)


class Runner:
    """On a CPU each thread takes whole batches.

    That scales better than splitting small operators among threads, and the results do not depend
    on the number of threads.
    """

    def __init__(self, model: ir.Model, network: Network, device: str, threads: int) -> None:
        self._inputs = [value.name for value in model.graph.inputs]
        self._outputs = [value.name for value in model.graph.outputs]
        self._session = runtime.open_session(model, device, threads=1)
        self._device, self._fixed = device, network.fixed_batch
        self._threads = threads if device == "cpu" else 1
        self.batch = batch_size(network, device)

    def _run(self, arrays: Sequence[Floats], shared: Sequence[Any]) -> list[Floats]:
        count = len(arrays[0])
        if self._fixed:
            arrays = [array[np.arange(self._fixed) % count] for array in arrays]
        own = [runtime.place(array, "cpu") for array in arrays]
        binding = self._session.io_binding()
        for name, value in zip(self._inputs, [*own, *shared], strict=True):
            binding.bind_ortvalue_input(name, value)
        for name in self._outputs:
            binding.bind_output(name, "cpu")
        self._session.run_with_iobinding(binding)
        return [output[:count] for output in binding.copy_outputs_to_cpu()]

    def _run_all(self, arrays: Sequence[Floats], shared: Sequence[Any]) -> list[Floats]:
        def part(start: int) -> list[Floats]:
            return self._run([array[start : start + self.batch] for array in arrays], shared)

        starts = range(0, len(arrays[0]), self.batch)
        alone = len(starts) == 1 or self._threads == 1
        results = map(part, starts) if alone else _workers(self._threads).map(part, starts)
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]

    def __call__(self, *arrays: Floats, shared: Sequence[Any] = ()) -> list[Floats]:
        """`arrays` have a row an image. `shared` are the other inputs, already on the device."""
        while True:
            try:
                return self._run_all(arrays, shared)
            except Exception as error:
                if not any(sign in str(error).lower() for sign in _NO_MEMORY):
                    raise
                if self._fixed or self.batch == 1:
                    raise ScanError(
                        f"The memory of {self._device} is too small for one batch of this model."
                        " Free some, or choose another --device."
                    ) from error
                self.batch = max(1, min(self.batch, len(arrays[0])) // 2)
