"""onnxruntime's own .ort format, which onnxruntime can write back as ONNX."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from bdscan_converters.job import (
    Converted,
    Job,
    Refusal,
    filled,
    first_that_runs,
    in_batches,
    probes,
)

_TYPES = {"float": np.float32, "double": np.float64}


def run(job: Job) -> Converted:
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.optimized_model_filepath = "written.onnx"
    options.add_session_config_entry("session.load_model_format", "ORT")
    options.add_session_config_entry("session.save_model_format", "ONNX")
    session = onnxruntime.InferenceSession(job.path, options, ["CPUExecutionProvider"])
    if len(session.get_inputs()) != 1:
        raise Refusal("The .ort model has several inputs. Ask for the .onnx it was made from.")
    [image] = session.get_inputs()
    name = image.type.removeprefix("tensor(").removesuffix(")")
    dtype = _TYPES.get(name, name)
    batch, *fixed = (length if isinstance(length, int) else None for length in image.shape)
    batch = batch or 2

    def outputs(x: Any) -> list[Any]:
        results = session.run(None, {image.name: x.astype(dtype)})
        return [y for y in results if isinstance(y, np.ndarray) and y.dtype.kind in "fiu"]

    shapes = filled(fixed, job.shapes(channels_first=fixed[-1] not in (1, 3)))
    x = probes(first_that_runs(shapes, lambda x: outputs(x[[0] * batch])), dtype, 3 * batch)
    return Converted(Path("written.onnx").read_bytes(), x, in_batches(outputs, x, batch))
