"""The fallback engine: onnxruntime runs the model, and torch differentiates a translation of it."""

import threading
from collections.abc import Sequence

import numpy as np
import onnx2fx
import onnx_ir as ir
import torch

from bdscan.engines.base import Stamped
from bdscan.engines.calls import Backward, GradientCall
from bdscan.engines.ort import OrtEngine
from bdscan.engines.runner import batch_size
from bdscan.errors import ScanError, first_line
from bdscan.graph.trace import test_images
from bdscan.support.arrays import Floats, Ints

_SMALLEST_BATCH = 8
# torch takes all the threads for one batch, and its flags are the whole process's.
_ONE_CALL = threading.Lock()


class _Autograd:
    """The same function as `gradient.objective.margin_gradient`."""

    def __init__(self, engine: OrtEngine) -> None:
        network = engine.network
        self._device = engine.device if torch.cuda.is_available() else "cpu"
        module = onnx2fx.convert(ir.to_proto(network.model))
        self._module = module.eval().requires_grad_(False).to(self._device)
        self._bounded, self._fixed = engine.bounded, network.fixed_batch
        self._batch = self._fixed or max(_SMALLEST_BATCH, batch_size(network, self._device))

    def _run(self, inputs: Floats, targets: Ints) -> tuple[Floats, Floats]:
        count = len(inputs)
        rows = np.arange(self._fixed or count) % count
        x = torch.from_numpy(inputs[rows]).to(self._device).requires_grad_()
        column = torch.from_numpy(targets[rows, None]).to(self._device)
        logits = self._module(x)
        margin = (
            logits.gather(1, column).sum() - logits.scatter(1, column, -1e30).logsumexp(1).sum()
        )
        [gradient] = torch.autograd.grad(margin, x)
        return logits.detach().cpu().numpy()[:count], gradient.cpu().numpy()[:count]

    def __call__(self, calls: Sequence[GradientCall]) -> list[list[Floats]]:
        x = np.concatenate([call.stamped.values() for call in calls], dtype=np.float32)
        x = x.clip(0, 1) if self._bounded else x
        rows = [call.targets.repeat(call.stamped.index.shape[1]) for call in calls]
        targets = np.concatenate(rows).astype(np.int64)
        parts = [slice(start, start + self._batch) for start in range(0, len(x), self._batch)]
        # cuDNN's default is TF32, which keeps 10 bits, fewer than a faint trigger changes.
        exact = torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False)
        with _ONE_CALL, exact:
            results = [self._run(x[part], targets[part]) for part in parts]
        logits, gradient = map(np.concatenate, zip(*results, strict=True))
        if self._bounded:
            gradient[((x >= 1) & (gradient > 0)) | ((x <= 0) & (gradient < 0))] = 0
        ends = np.cumsum([len(row) for row in rows])[:-1]
        return list(
            map(GradientCall.answer, calls, np.split(logits, ends), np.split(gradient, ends))
        )


class TorchEngine(OrtEngine):
    name = "torch"

    @staticmethod
    def differentiate(engine: OrtEngine) -> Backward:
        torch.set_num_threads(engine.threads)
        x = test_images(engine.network.model, 2)
        try:
            backward = _Autograd(engine)
            [[logits, _]] = backward([GradientCall(Stamped.of(x), np.zeros(2, np.int64))])
        except Exception as error:
            raise ScanError(
                f"torch cannot differentiate this model ({first_line(error)}). Export it with"
                " standard operators."
            ) from error
        expected = engine.logits(x)
        if not np.allclose(logits, expected, atol=1e-2 * np.abs(expected).max(), equal_nan=True):
            raise ScanError(
                "The model's translation to torch gives other scores than the model. Export it"
                " with standard operators."
            )
        return backward
