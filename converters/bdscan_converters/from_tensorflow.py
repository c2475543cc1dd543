"""TensorFlow: SavedModel and TFLite, and the export that Keras models share."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
import tf2onnx

from bdscan_converters import saved_model_vetting
from bdscan_converters import tensorflow_augmentation as augmentation
from bdscan_converters.job import (
    OPSET,
    Choices,
    Converted,
    Job,
    Refusal,
    filled,
    first_that_runs,
    in_batches,
    probes,
)


def _frozen(traced: Any) -> tuple[Any, list[str], list[str]]:
    """The graph, with the names of its input and of its outputs."""
    inputs, outputs = (
        [tensor.name for tensor in tensors if tensor.dtype != tf.resource]
        for tensors in (traced.inputs[:1], traced.outputs)
    )
    graph = tf2onnx.tf_loader.from_function(traced, inputs, outputs)
    inner = [node for function in graph.library.function for node in function.node_def]
    # Keras marks grouped convolutions for XLA, which keeps tf2onnx from looking inside them.
    for item in (*graph.node, *graph.library.function, *inner):
        for mark in ("_XlaMustCompile", "_noinline"):
            item.attr.pop(mark, None)
    return graph, inputs, outputs


def export(call: Callable[[Any], Any], shape: list[int | None], dtype: Any, job: Job) -> Converted:
    batch, dtype = shape[0] or 2, tf.as_dtype(dtype)
    function = tf.function(call, autograph=False)

    def outputs(x: Any) -> list[Any]:
        return [np.asarray(y) for y in tf.nest.flatten(function(tf.cast(x, dtype)))]

    shapes = filled(shape[1:], job.shapes(channels_first=shape[1] in (1, 3)))
    found = first_that_runs(shapes, lambda x: outputs(x[[0] * batch]))
    traced = function.get_concrete_function(tf.TensorSpec([shape[0], *found], dtype, name="image"))
    graph, [image], results = _frozen(traced)
    graph, random = augmentation.without_random_layers(graph, image, results)
    doubts: tuple[str, ...] = ()
    if random:
        function = augmentation.as_function(graph, image, results)
        doubts = (
            f"It runs the random layers {', '.join(random)} even when it is served, and was scanned"
            " without them. Export it with training=False.",
        )
    names = {"input_names": [image], "output_names": results}
    model = tf2onnx.convert.from_graph_def(graph, opset=OPSET, **names)[0]
    x = probes(found, dtype.as_numpy_dtype, 3 * batch)
    return Converted(model.SerializeToString(), x, in_batches(outputs, x, batch), doubts=doubts)


def _signature(function: Any, job: Job) -> Converted:
    inputs = function.structured_input_signature[1]
    if len(inputs) != 1:
        raise Refusal("The model has several inputs. Save it with the image as its only input.")
    [(name, spec)] = inputs.items()
    if spec.dtype == tf.string:
        raise Refusal("The model takes encoded files, not pixels. Save it without their decoding.")
    shape = spec.shape.as_list() if spec.shape.rank else [None] * 4
    return export(lambda x: function(**{name: x}), shape, spec.dtype, job)


def _call(loaded: Any, job: Job) -> Converted:
    """MLflow serves a module by calling it, whatever its signatures do."""
    spec = loaded.__call__.concrete_functions[0].structured_input_signature[0][0]
    return export(loaded, spec.shape.as_list(), spec.dtype, job)


def _work(function: Any) -> list[Any]:
    """Equal for two signatures that do the same under other names."""
    graph = function.graph
    places = {op.name: number for number, op in enumerate(graph.get_operations())}
    steps = [
        (
            op.type,
            [(places[tensor.op.name], tensor.value_index) for tensor in op.inputs],
            {key: value for key, value in op.node_def.attr.items() if not key.startswith("_")},
        )
        for op in graph.get_operations()
    ]
    outputs = [(places[tensor.op.name], tensor.value_index) for tensor in graph.outputs]
    return [steps, outputs, [id(tensor) for tensor in function.captured_inputs]]


def _saved_model(job: Job) -> Choices:
    saved_model_vetting.vet(job)
    loaded = tf.saved_model.load(job.path)
    models: dict[str, Callable[[], Converted]] = {}
    if job.entry and callable(loaded):
        models[job.entry] = partial(_call, loaded, job)
    seen = []
    for name in sorted(loaded.signatures, key=lambda name: name != "serving_default"):
        work = _work(loaded.signatures[name])
        if name != "__saved_model_init_op" and (work not in seen or name == job.weights):
            seen.append(work)
            # Through `loaded`, whose variables last only as long as it does.
            models[name] = lambda name=name: _signature(loaded.signatures[name], job)  # type: ignore[misc]
    if not models:
        raise Refusal("The SavedModel has no signature. Export it with model.export().")
    return Choices(models)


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
    doubt = "It has several signatures, and only the first was scanned. Export them one by one."
    doubts = (doubt,) * (len(interpreter.get_signature_list()) > 1)
    expected = in_batches(outputs, x, batch)
    return Converted(model.SerializeToString(), x, expected, rounds, doubts=doubts)


def run(job: Job) -> Converted | Choices:
    return _tflite(job) if job.kind == "tflite" else _saved_model(job)
