"""Run one graph on any number of images, in batches that fit."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from bdscan.errors import ScanError
from bdscan.gradient import padding
from bdscan.graph import edit
from bdscan.graph.network import Network
from bdscan.support import cuda, runtime
from bdscan.support.arrays import Floats

T = TypeVar("T")

# Activation values in one run. On a CPU small batches stay in the cache and are faster.
_CPU_VALUES, _CPU_BATCH = 2_000_000, 64
# A gradient holds two floats for each value, and one session may fill a quarter of a GPU.
_GPU_BYTES_A_VALUE = 2 * 4 * 4
# Copies of an image that stamping makes. They outweigh the layers of a small network.
_STAMPING = 6
# CUDA's kernels count values in 32 bits, and the sums by goal grow with the batch's square.
_GPU_VALUES, _GPU_BATCH = 2**31 - 1, 2**14
# How onnxruntime's arena, CUDA, cuDNN, cuBLAS and C++ say it.
_NO_MEMORY = ["failed to allocate", "available memory of", "out of memory", "alloc_failed"]
_NO_MEMORY += ["bad_alloc", "allocation_failed"]

_unwanted: ContextVar[threading.Event | None] = ContextVar("unwanted", default=None)


def batch_size(network: Network, device: str) -> int:
    if network.fixed_batch:
        return network.fixed_batch
    traced = [v for node in network.model.graph for v in node.outputs if v.shape is not None]
    values = sum(abs(math.prod(edit.dims(value))) for value in traced)
    room, most = _CPU_VALUES, _CPU_BATCH
    if device != "cpu":
        values += _STAMPING * math.prod(network.input_shape)
        room, most = min(_GPU_VALUES, cuda.memory(device) // _GPU_BYTES_A_VALUE), _GPU_BATCH
    return min(most, max(1, room // max(1, values)))


def _opened(model: ir.Model, device: str) -> runtime.Session:
    model = padding.without_axes(model)
    try:
        return runtime.open_session(model, device, threads=1)
    except Exception:  # the optimiser refuses some graphs that run well as they are
        return runtime.open_session(model, device, threads=1, optimise=False)


def _even_parts(count: int, most: int) -> list[slice]:
    """A small remainder would leave a thread, or most of a GPU, with little to do."""
    parts = -(-count // most)
    return [slice(i * count // parts, (i + 1) * count // parts) for i in range(parts)]


@cache
def _workers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)


if hasattr(os, "register_at_fork"):  # a child has none of the threads, and would wait for ever
    os.register_at_fork(after_in_child=_workers.cache_clear)


class Abandoned(BaseException):
    """Another search has stopped. No handler of a search's or an engine's faults may catch this."""


@contextmanager
def dropping_batches_on_exit() -> Iterator[None]:
    """Calls that other threads make in a copy of this context then end at their next batch."""
    token = _unwanted.set(left := threading.Event())
    try:
        yield
    finally:
        left.set()
        _unwanted.reset(token)


class Runner:
    """On a CPU each thread takes whole batches.

    That scales better than splitting small operators among threads, and the results do not depend
    on the number of threads.
    """

    def __init__(self, model: ir.Model, network: Network, device: str, threads: int) -> None:
        self._inputs = [value.name for value in model.graph.inputs]
        self._session = _opened(model, device)
        self._device, self._fixed = device, network.fixed_batch
        self._threads = threads if device == "cpu" else 1
        self.batch = batch_size(network, device)

    def run(self, inputs: Sequence[Any]) -> list[Floats]:
        """One batch. An input is an array, or a value that is already on the device."""
        feeds = dict(zip(self._inputs, inputs, strict=True))
        return list(self._session.run(None, feeds))

    def filled(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Repeated until they make a batch that the graph takes."""
        return rows[np.arange(self._fixed) % len(rows)] if self._fixed else rows

    def in_batches(self, count: int, work: Callable[[slice], T]) -> list[T]:
        """`work` on each batch of `count` rows. The batches halve while memory runs out."""
        each = map if self._threads == 1 else _workers(self._threads).map
        unwanted = _unwanted.get()

        def if_wanted(part: slice) -> T:
            if unwanted and unwanted.is_set():
                raise Abandoned
            return work(part)

        while True:
            parts = _even_parts(count, self.batch)
            try:
                return list(each(if_wanted, parts))
            except Exception as error:
                if not any(sign in str(error).lower() for sign in _NO_MEMORY):
                    raise
                if self._fixed or self.batch == 1:
                    raise ScanError(
                        f"The memory of {self._device} is too small for one batch of this model."
                        " Free some, or choose another --device."
                    ) from error
                self.batch = max(1, (parts[-1].stop - parts[-1].start) // 2)

    def __call__(self, x: Floats) -> list[Floats]:
        def work(part: slice) -> list[Floats]:
            return [output[: len(x[part])] for output in self.run([self.filled(x[part])])]

        return [np.concatenate(rows) for rows in zip(*self.in_batches(len(x), work), strict=True)]
