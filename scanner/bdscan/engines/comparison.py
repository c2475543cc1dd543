"""Ask a device and the CPU the same questions, and time both."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from bdscan.engines.base import Stamped
from bdscan.engines.calls import Call, ForwardCall, GradientCall
from bdscan.engines.ort import OrtEngine
from bdscan.engines.runner import batch_size
from bdscan.graph import edit
from bdscan.graph.network import Network, open_model, prepare
from bdscan.support.arrays import Bytes, Floats

# A unit whose input is nearly zero can be on at one device and off at another. That moves a
# gradient far more than rounding does, and leaves the scores alone.
_SCORES, _GRADIENTS = 1e-3, 2e-2
_IMAGES_A_GOAL, _MOST_TIMED, _SECONDS = 4, 1024, 0.5


@dataclass(frozen=True)
class Difference:
    what: str
    relative: float
    limit: float

    @property
    def agrees(self) -> bool:
        return self.relative <= self.limit


def example() -> tuple[Network, Bytes]:
    """A residual network with random weights, and random images of 32 pixels."""
    rng = np.random.default_rng(0)
    image = ir.val("image", ir.DataType.FLOAT, ["N", 3, 32, 32])
    graph = ir.Graph([image], [], nodes=[], opset_imports={"": 18}, name="example")
    emit = edit.Builder(graph)

    def weights(*shape: int) -> Floats:
        return rng.normal(0, float(np.prod(shape[1:])) ** -0.5, shape).astype(np.float32)

    def convolved(x: ir.Value, inputs: int, outputs: int, stride: int = 1) -> ir.Value:
        return emit("Conv", x, weights(outputs, inputs, 3, 3), pads=[1] * 4, strides=[stride] * 2)

    x, width = image, 3
    for wider in (16, 32, 64):
        x, width = emit("Relu", convolved(x, width, wider, 1 + (wider > 16))), wider
        inner = emit("Relu", convolved(x, width, width))
        x = emit("Relu", emit("Add", x, convolved(inner, width, width)))
    x = emit("MaxPool", x, kernel_shape=[3, 3], strides=[2, 2])
    x = emit("Flatten", emit("GlobalAveragePool", x))
    graph.outputs.append(emit("Gemm", x, weights(10, width), transB=1))
    network = prepare(open_model(ir.Model(graph, ir_version=10)), "nchw", (3, 32, 32))
    return network, rng.integers(0, 256, (64, 3, 32, 32), "u1")


def _stamped(pool: Bytes, goals: int, *, masked: bool) -> Stamped:
    rng = np.random.default_rng(0)
    add = rng.random((goals, *pool.shape[1:]), np.float32) / 10
    mask = rng.random((goals, 1, *pool.shape[2:]), np.float32) / 10 if masked else None
    return Stamped(pool, rng.integers(0, len(pool), (goals, _IMAGES_A_GOAL)), add, mask)


def _apart(ours: list[Floats], theirs: list[Floats]) -> float:
    pairs = zip(ours, theirs, strict=True)
    return float(np.max([np.linalg.norm(a - b) / (np.linalg.norm(b) + 1e-30) for a, b in pairs]))


def differences(engine: OrtEngine, cpu: OrtEngine, pool: Bytes) -> list[Difference]:
    """The engine answers all calls in shared batches, and the CPU one call at a time."""
    plain, masked = (_stamped(pool, 4, masked=flag) for flag in (False, True))
    x, targets = plain.values().clip(0, 1), np.arange(4) % cpu.classes
    calls: dict[str, Call] = {
        "scores": ForwardCall("real_logits", x),
        "inner layers": ForwardCall("features", x),
    }
    if cpu.differentiates:
        calls["gradients"] = GradientCall(plain, targets)
        calls["summed gradients"] = GradientCall(plain, targets, summed=True)
        calls["masked gradients"] = GradientCall(masked, targets, summed=True, resisting=True)
    found = []
    for (what, call), ours in zip(calls.items(), engine.answer([*calls.values()]), strict=True):
        limit = _SCORES if isinstance(call, ForwardCall) else _GRADIENTS
        found.append(Difference(what, _apart(ours, cpu.answer([call])[0]), limit))
    return found


def _rate(work: Callable[[], object], images: int) -> float:
    work()  # cuDNN plans each new shape once
    start, runs = time.perf_counter(), 0
    while not runs or time.perf_counter() - start < _SECONDS:
        work()
        runs += 1
    return runs * images / (time.perf_counter() - start)


def rates(engine: OrtEngine, pool: Bytes) -> dict[str, float]:
    """Images a second, with the copies to and from the device."""
    wanted = batch_size(engine.network, engine.device) * engine.threads
    goals = max(2, min(wanted, _MOST_TIMED) // _IMAGES_A_GOAL)
    stamped, targets = _stamped(pool, goals, masked=True), np.zeros(goals, np.int64)
    x = stamped.values()
    found = {"forward": _rate(lambda: engine.logits(x), len(x))}
    if engine.differentiates:
        call = GradientCall(stamped, targets, summed=True)
        found["gradient"] = _rate(lambda: engine.answer([call]), len(x))
    return found
