"""TensorFlow: SavedModel and TFLite, and the export that Keras models share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
import tf2onnx

from bdscan_converters import saved_model_vetting
from bdscan_converters.job import (
    OPSET,
    Converted,
    Job,
    Refusal,
    filled,
    first_that_runs,
    in_batches,
    probes,
)


def _to_onnx(traced: Any) -> Any:
    """Keras marks grouped convolutions for XLA, which keeps tf2onnx from looking inside them."""
    inputs, outputs = (
        [tensor.name for tensor in tensors if tensor.dtype != tf.resource]
        for tensors in (traced.inputs[:1], traced.outputs)
    )
    graph = tf2onnx.tf_loader.from_function(traced, inputs, outputs)
    inner = [node for function in graph.library.function for node in function.node_def]
    for item in (*graph.node, *graph.library.function, *inner):
        for mark in ("_XlaMustCompile", "_noinline"):
            item.attr.pop(mark, None)
    names = {"input_names": inputs, "output_names": outputs}
    return tf2onnx.convert.from_graph_def(graph, opset=OPSET, **names)[0]


def export(call: Callable[[Any], Any], shape: list[int | None], dtype: Any, job: Job) -> Converted:
    batch, dtype = shape[0] or 2, tf.as_dtype(dtype)
    function = tf.function(call, autograph=False)

    def outputs(x: Any) -> list[Any]:
        return [np.asarray(y) for y in tf.nest.flatten(function(tf.cast(x, dtype)))]

    shapes = filled(shape[1:], job.shapes(channels_first=shape[1] in (1, 3)))
    found = first_that_runs(shapes, lambda x: outputs(x[[0] * batch]))
    traced = function.get_concrete_function(tf.TensorSpec([shape[0], *found], dtype, name="image"))
    model = _to_onnx(traced)
    x = probes(found, dtype.as_numpy_dtype, 3 * batch)
    return Converted(model.SerializeToString(), x, in_batches(outputs, x, batch))


def _saved_model(job: Job) -> Converted:
    saved_model_vetting.vet(job)
    loaded = tf.saved_model.load(job.path)
    names = [name for name in loaded.signatures if not name.startswith("__")]
    if not names:
        raise Refusal("The SavedModel has no signature. Export it with model.export().")
    signature = loaded.signatures["serving_default" if "serving_default" in names else names[0]]
    inputs = signature.structured_input_signature[1]
    if len(inputs) != 1:
        raise Refusal("The model has several inputs. Save it with the image as its only input.")
    [(name, spec)] = inputs.items()
    return export(lambda x: signature(**{name: x}), spec.shape.as_list(), spec.dtype, job)


def _interpreter(path: str) -> Any:
    if not hasattr(tf, "lite") or not hasattr(tf.lite, "Interpreter"):
        from ai_edge_litert.interpreter import Interpreter

        return Interpreter(path)
    return tf.lite.Interpreter(path)


def _tflite(job: Job) -> Converted:
    from tf2onnx.tflite.Model import Model

    flat = Model.GetRootAsModel(Path(job.path).read_bytes(), 0)
    for i in range(flat.OperatorCodesLength()):
        if custom := flat.OperatorCodes(i).CustomCode():
            job.require_trust(f"the custom operator {custom.decode(errors='replace')}", "ONNX")
    model, _ = tf2onnx.convert.from_tflite(job.path, opset=OPSET)
    interpreter = _interpreter(job.path)
    interpreter.allocate_tensors()
    [image, *_] = interpreter.get_input_details()
    batch, *shape = image["shape"].tolist()

    def outputs(x: Any) -> list[Any]:
        interpreter.set_tensor(image["index"], x)
        interpreter.invoke()
        return [interpreter.get_tensor(o["index"]) for o in interpreter.get_output_details()]

    x = probes(tuple(shape), image["dtype"], 12 * batch)
    rounds = any(t["dtype"] in (np.int8, np.uint8) for t in interpreter.get_tensor_details())
    return Converted(model.SerializeToString(), x, in_batches(outputs, x, batch), rounds)


def run(job: Job) -> Converted:
    return _tflite(job) if job.kind == "tflite" else _saved_model(job)
