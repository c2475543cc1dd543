"""TensorFlow stays in child processes: it does not share a process well with torch."""

import json
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import bdscan
from tests.conftest import ROWS, ZOO, zoo_rows
from tests.models.checks import assert_found, assert_refused

pytestmark = pytest.mark.skipif(
    not find_spec("tf2onnx"), reason="the tensorflow extra is not installed"
)

MAKE = """
import sys
import keras, numpy as np, tensorflow as tf, tf_keras

sys.path.append(sys.argv[4])
w = np.load(sys.argv[1])

def make(k, *more):
    layers = [k.layers.Flatten(), k.layers.Dense(7, "relu"), k.layers.Dense(6, "softmax")]
    model = k.Sequential([k.Input((12, 12, 1)), *more, *layers])
    model.set_weights([w["w1"], w["b1"], w["w2"], np.zeros(6)])
    return model

make(keras).save("three.keras")
make(keras).export("saved")
make(tf_keras).save("two.h5")
make(tf_keras, tf_keras.layers.Lambda(lambda x: x)).save("lambda.h5")
open("model.tflite", "wb").write(tf.lite.TFLiteConverter.from_saved_model("saved").convert())

@tf.function(input_signature=[tf.TensorSpec([None, 12, 12, 1])])
def writes(x):
    tf.io.write_file(sys.argv[2], "")
    return tf.reshape(x, [-1, 144])[:, :6]

tf.saved_model.save(tf.Module(), "writer", signatures=writes)

import bdscan
report = bdscan.scan(make(keras), sys.argv[3], profile="quick")
print("live:", report.findings[0].target, file=open("live", "w"))

from tests.models.tensorflow_oddities import convert_all
convert_all()
"""


@pytest.fixture(scope="module")
def made(planted, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tensorflow")
    arguments = [planted.weights, folder / "marker", planted.images, Path(__file__).parents[2]]
    subprocess.run([sys.executable, "-c", MAKE, *arguments], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("three.keras", "keras"),
        ("two.h5", "keras"),
        ("saved", "savedmodel"),
        ("model.tflite", "tflite"),
    ],
)
def test_each_format_reaches_the_target(made, planted, name, form):
    assert_found(made / name, planted, form)


def test_a_live_model(made):
    assert (made / "live").read_text() == "live: 4\n"


def test_a_lambda_layer_needs_trust(made, planted):
    assert_refused(made / "lambda.h5", planted, "a Lambda layer.*--trust-code")
    assert_found(made / "lambda.h5", planted, "keras", trust_code=True)


def test_a_saved_model_that_would_write_a_marker(made, planted):
    assert_refused(made / "writer", planted, "the operator WriteFile")
    assert not (made / "marker").exists()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("arithmetic.h5", "converted"),
        ("caffe.h5", "converted"),
        ("caffe_two.h5", "converted"),
        ("named_lambda.keras", "converted"),
        ("applications.keras", "converted"),
        ("old_rotation.keras", "converted"),
        ("old_layout.keras", "converted"),
        ("bare.weights.h5", "converted"),
        ("augmented", "doubt: It runs the random layers flip, turn"),
        ("signatures", "converted converted"),
        ("table", "The model holds the operator InitializeTableFromTextFileV2"),
        ("restores", "The model holds the operator RestoreV2"),
    ],
)
def test_files_as_people_save_them(made, name, expected):
    assert json.loads((made / "oddities.json").read_text())[name].startswith(expected)


ORIGINALS = {row["name"] for row in ROWS if row["original"] and "dillon_mnist_p" in row["name"]}


@zoo_rows(ORIGINALS.__contains__)
def test_published_files(row):
    report = bdscan.scan(ZOO / row["original"], ZOO / row["images"])
    assert report.findings[0].target == row["pairs"][0][1]
