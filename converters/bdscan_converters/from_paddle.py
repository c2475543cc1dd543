"""Paddle inference models: a program (.json or .pdmodel) beside its .pdiparams."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import onnx
import paddle2onnx
from paddle import inference

from bdscan_converters.job import OPSET, Converted, Job, filled, first_that_runs, in_batches, probes


def run(job: Job) -> Converted:
    weights = str(Path(job.path).with_suffix(".pdiparams"))
    # First, since it refuses every operator that is not plain arithmetic, before Paddle runs one.
    paddle2onnx.export(job.path, weights, "paddle.onnx", OPSET, optimize_tool="None")
    model = onnx.load("paddle.onnx")

    config = inference.Config(job.path, weights)
    config.disable_gpu()
    config.disable_mkldnn()
    predictor = inference.create_predictor(config)

    def outputs(x: Any) -> list[Any]:
        predictor.get_input_handle(predictor.get_input_names()[0]).copy_from_cpu(x)
        predictor.run()
        return [predictor.get_output_handle(n).copy_to_cpu() for n in predictor.get_output_names()]

    batch, *fixed = (
        max(0, dim.dim_value) for dim in model.graph.input[0].type.tensor_type.shape.dim
    )
    shapes, batch = filled(fixed, job.shapes(channels_first=fixed[-1] not in (1, 3))), batch or 2
    x = probes(first_that_runs(shapes, lambda x: outputs(x[[0] * batch])), count=3 * batch)
    return Converted(model.SerializeToString(), x, in_batches(outputs, x, batch))
