"""Saves odd Keras files and SavedModels, and converts them all in one process."""

import io
import json
import zipfile
from pathlib import Path

import h5py
import keras
import tensorflow as tf
import tf_keras
from keras.src.applications.convnext import LayerScale

from bdscan.errors import ScanError
from bdscan.models.verify import verified
from bdscan_converters.job import Job
from bdscan_converters.run import answer

SHAPE = (8, 8, 3)


def model(before=lambda x: x, k=keras):
    image = k.Input(SHAPE)
    return k.Model(image, k.layers.Dense(3)(k.layers.Flatten()(before(image))))


def rewrite(path, member, change):
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in content.items():
            archive.writestr(name, change(data) if name == member else data)


def as_keras_2_14_on_windows(weights):
    with h5py.File(buffer := io.BytesIO(weights), "r+") as file:
        for name in list(file["layers"]):
            file.move(f"layers/{name}", f"_layer_checkpoint_dependencies\\{name}")
    return buffer.getvalue()


def save_keras():
    caffe = keras.applications.resnet50.preprocess_input
    model(keras.applications.mobilenet.preprocess_input).save("arithmetic.h5")
    model(caffe).save("caffe.h5")
    model(tf_keras.applications.resnet50.preprocess_input, tf_keras).save("caffe_two.h5")
    model(keras.layers.Lambda(caffe)).save("named_lambda.keras")
    model(LayerScale(0.5, 3)).save("applications.keras")
    model(keras.layers.RandomRotation(0.1)).save("old_rotation.keras")
    old = b'"value_range": [0, 255], "fill_mode"'
    rewrite("old_rotation.keras", "config.json", lambda text: text.replace(b'"fill_mode"', old))
    model(k=tf_keras).save("old_layout.keras")
    rewrite("old_layout.keras", "model.weights.h5", as_keras_2_14_on_windows)
    model().save_weights("bare.weights.h5")


def save_tensorflow():
    def signature(function):
        return tf.function(function, input_signature=[tf.TensorSpec([None, *SHAPE])])

    flip, turn = keras.layers.RandomFlip(name="flip"), keras.layers.RandomRotation(0.1, name="turn")
    augmented = model(lambda x: turn(flip(x)))
    archive = keras.export.ExportArchive()
    archive.track(augmented)
    archive.add_endpoint("serve", signature(lambda x: augmented(x, training=True)))
    archive.write_out("augmented", verbose=False)

    signatures = {"serving_default": signature(lambda x: x[:, 0, 0])}
    signatures["other"] = signature(lambda x: x[:, 1, 1])
    tf.saved_model.save(tf.Module(), "signatures", signatures)

    Path("words.txt").write_text("word\n")
    module = tf.Module()
    lines = tf.lookup.TextFileInitializer("words.txt", tf.string, -2, tf.int64, -1)
    module.table = tf.lookup.StaticHashTable(lines, 0)
    tf.saved_model.save(module, "table", signatures["other"])

    def restores(x):
        read = {"tensor_names": ["w"], "shape_and_slices": [""], "dtypes": [tf.float32]}
        return x[:, 0, 0] + tf.raw_ops.RestoreV2(prefix="absent", **read)[0]

    tf.saved_model.save(tf.Module(), "restores", signature(restores))


def outcome(path):
    converter = "from_tensorflow" if path.is_dir() else "from_keras"
    answer(Job(converter, str(path), arch=f"{__name__}:model"), Path())
    result, words = json.loads(Path("answer.json").read_text()), []
    for item in result.get("models", []):
        try:
            verified(Path(), item, path.name)
            words.append(f"doubt: {item['doubts'][0]}" if item["doubts"] else "converted")
        except (ScanError, KeyError) as error:
            words.append(item.get("reason", str(error)))
    return " ".join(words or result.values())


def convert_all():
    before = set(Path().iterdir())
    save_keras()
    save_tensorflow()
    saved = sorted(set(Path().iterdir()) - before - {Path("words.txt")})
    Path("oddities.json").write_text(json.dumps({path.name: outcome(path) for path in saved}))
