"""Whole published models, against ONNX's reference evaluator on the untouched file in float64."""

import numpy as np
import onnx
from onnx import numpy_helper
from onnx.reference import ReferenceEvaluator
from scipy.special import logsumexp

from bdscan.engines.base import Stamped
from bdscan.engines.ort import OrtEngine
from bdscan.graph.load import load
from bdscan.graph.network import open_model, prepare
from bdscan.images.preprocessing import Preprocessing
from tests.conftest import ZOO, zoo_rows

STEP = 1e-7


def in_float64(path):
    model = onnx.load(path)
    model = onnx.version_converter.convert_version(model, 17) if model.ir_version > 3 else model
    constants = [a.t for node in model.graph.node for a in node.attribute if a.HasField("t")]
    for tensor in [*model.graph.initializer, *constants]:
        if tensor.data_type == onnx.TensorProto.FLOAT:
            array = numpy_helper.to_array(tensor).astype(np.float64)
            tensor.CopyFrom(numpy_helper.from_array(array, tensor.name))
    return model


def reference_margin(row, pixels):
    model = in_float64(ZOO / row["model"])
    x = pixels.transpose(0, 2, 3, 1) * row["pixel_max"]
    x = (x - np.array(row["mean"] or 0)) / np.array(row["std"] or 1)
    x = x if row["layout"] == "NHWC" else x.transpose(0, 3, 1, 2)
    weights = {tensor.name for tensor in model.graph.initializer}
    [image] = [value for value in model.graph.input if value.name not in weights]
    shape = [dim.dim_value for dim in image.type.tensor_type.shape.dim[1:]]
    [scores] = ReferenceEvaluator(model).run(None, {image.name: x.reshape(-1, *shape)})
    scores = np.log(scores) if row["output"] == "softmax" else scores
    return scores[:, 1] - logsumexp(np.delete(scores, 1, 1), 1)


@zoo_rows(lambda name: "int8" not in name and "binarized" not in name)
def test_gradient_matches_the_reference(row):
    shape = (1 if "mnist" in row["images"] else 3, *row["size"])
    steps = Preprocessing("", row["pixel_max"], tuple(row["mean"] or [0]), tuple(row["std"] or [1]))
    network = prepare(open_model(load(ZOO / row["model"])), row["layout"].lower(), shape)
    rng = np.random.default_rng(0)
    x = rng.uniform(0.2, 0.8, (1, *shape)).astype(np.float32)
    _, gradient = OrtEngine(network.on_pixels(steps)).gradient(Stamped.of(x), np.array([1]))

    # Along itself, a gradient's length shows. Along noise, so does any part that it lacks.
    length = np.linalg.norm(gradient)
    directions = np.concatenate([gradient / length, rng.normal(size=(1, *shape))])
    values = reference_margin(row, np.concatenate([x, x + STEP * directions.astype(float)]))
    ours = (directions * gradient).sum((1, 2, 3))
    np.testing.assert_allclose(ours, (values[1:] - values[0]) / STEP, atol=5e-3 * length)
