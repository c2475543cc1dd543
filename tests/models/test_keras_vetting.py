"""Descriptions are only read here, so no framework is imported."""

import re
from importlib.util import find_spec
from pathlib import Path

import pytest

from bdscan_converters import keras_names
from bdscan_converters.job import Job, Refusal
from bdscan_converters.keras_vetting import vet


def layer(name, config=None, **more):
    return {"class_name": name, "config": config or {}, **more}


def function(module, name):
    return {"class_name": "function", "module": module, "config": name}


PREPROCESS = function("keras.applications.resnet50", "preprocess_input")


@pytest.mark.parametrize(
    "record",
    [
        layer("ClassMethod", {"cls_symbol": "io.gfile.copy"}),
        layer("InstanceMethod"),
        layer("TFSMLayer", module="keras.layers"),
        layer("ALayerOfNextYear", module="keras.layers"),
        layer("TFOpLambda", {"function": "nn.anything_new"}),
        layer("TensorFlowOpLayer", {"node_def": {"op": "WriteFile"}}),
        layer("Dense", module="vendor"),
        layer("Dense", module="keras.src.utils.file_utils"),
        layer("Dense", module="keras.layers", registered_name="get_file"),
        layer("Dense", {"activation": "deserialize"}),
        layer("Dense", {"activation": function("keras.activations", "get")}),
        layer("Dense", {"activation": function("vendor", "relu")}),
        layer("Dense", {"kernel_initializer": "populate_deserializable_objects"}),
        layer("Lambda", {"function": layer("__lambda__")}),
        layer("Lambda", {"function": function("keras.utils", "get_file")}),
        layer("Lambda", {"function": PREPROCESS, "output_shape": ["code", None, None]}),
        layer("TimeDistributed", {"layer": "Lambda"}),
    ],
)
def test_what_is_not_listed_needs_trust(record):
    description = layer("Sequential", {"layers": [layer("Flatten"), record]})
    with pytest.raises(Refusal, match="--trust-code"):
        vet(description, Job(""))
    vet(description, Job("", trust_code=True))


@pytest.mark.parametrize("package", ["keras", "tf_keras"])
def test_every_layer_of_the_applications_is_listed(package):
    if not (spec := find_spec(package)):
        pytest.skip("the tensorflow extra is not installed")
    sources = Path(spec.origin).parent.glob("src/applications/*.py")
    text = "".join(source.read_text(encoding="utf-8") for source in sources)
    used = {*re.findall(r"layers\.([A-Z]\w+)\(", text), *re.findall(r"class (\w+)\(.*Layer", text)}
    # Other names of listed classes, and the Lambda of a ResNeXt that Keras 2 does not export.
    used -= {"Input", "MaxPool2D", "AvgPool2D", "GlobalAvgPool2D", "GlobalMaxPool2D", "Lambda"}
    assert len(used) > 15
    assert used <= {*keras_names.LAYERS, *keras_names.OF_APPLICATIONS}
