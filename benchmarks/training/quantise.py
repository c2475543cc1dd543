"""Static int8 quantisation of an exported model, as onnxruntime's users do it."""

from collections.abc import Callable
from pathlib import Path

import onnxruntime
import torch
from onnxruntime import quantization
from torch import Tensor


class _Examples(quantization.CalibrationDataReader):
    def __init__(self, x: Tensor) -> None:
        self.feeds = iter([{"image": x.contiguous().numpy()}])

    def get_next(self) -> dict | None:
        return next(self.feeds, None)


def to_int8(file: Path, examples: Tensor) -> Callable[[Tensor], Tensor]:
    """Replace the file by its QDQ form, and return a function that runs that."""
    quantization.quantize_static(file, file, _Examples(examples), per_channel=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options, providers=["CPUExecutionProvider"])
    return lambda x: torch.from_numpy(session.run(None, {"image": x.contiguous().numpy()})[0])
