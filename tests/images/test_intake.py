"""Framing, declared preprocessing, background classes and cost, through `take_in`."""

import json
import zipfile

import numpy as np
import onnx_ir as ir
import pytest
from PIL import Image

from bdscan.images import configs
from bdscan.images.declared import Declared
from bdscan.scanning.intake import take_in
from bdscan.settings import Settings
from tests.conftest import SAMPLES
from tests.graphs import build, save
from tests.planted import CLASSES, SIDE

MODEL = SAMPLES / "clean.onnx"


@pytest.fixture(scope="module")
def sample():
    with np.load(SAMPLES / "images.npz") as stored:
        return stored["x"][::3].reshape(-1, 28, 28), stored["y"][::3]


WIDENED = {
    "stretch": lambda x: x.repeat(2, 1),
    "crop": lambda x: np.pad(x, ((0, 0), (14, 14)), constant_values=128),
}


@pytest.mark.parametrize("resize", WIDENED)
def test_the_framing_is_found_and_comes_back_as_a_flag(sample, resize):
    images = [WIDENED[resize](x) for x in sample[0]], sample[1]
    found, told = (
        take_in(MODEL, images, Settings()),
        take_in(MODEL, images, Settings(resize=resize)),
    )
    assert found.framing.resize == resize
    assert found.accuracy > 0.85
    np.testing.assert_array_equal(found.samples.pool, told.samples.pool)


def test_padding_is_found_for_pictures_that_were_cut_to_their_subject(sample):
    spans = [np.flatnonzero(x.max(0) > 20)[[0, -1]] for x in sample[0]]
    cut = [x[:, left : right + 1] for x, (left, right) in zip(sample[0], spans, strict=True)]
    assert take_in(MODEL, (cut, sample[1]), Settings()).framing.resize == "pad"


def test_the_flag_overrules_a_better_framing(sample):
    images = [WIDENED["stretch"](x) for x in sample[0]], sample[1]
    assert take_in(MODEL, images, Settings(resize="pad")).framing.resize == "pad"


def test_large_images_cost_about_one_and_a_half_passes_each(planted, tmp_path):
    def logits(emit, x):
        grey = emit("Conv", x, np.full((1, 3, 8, 8), 1 / 192, np.float32), strides=[8, 8])
        return planted.clean_logits(emit, grey)

    model = save(build(logits, ["N", 3, 8 * SIDE, 8 * SIDE]), tmp_path / "m.onnx")
    subject = take_in(model, (planted.x, planted.y), Settings())
    cost = subject.engine.cost
    assert subject.accuracy == 1
    assert cost.forward_images + 2 * cost.gradient_images <= 1.5 * len(planted.x)


@pytest.mark.parametrize("first", ["background\n", ""])
def test_a_background_class(planted, tmp_path, first):
    def logits(emit, x):
        return emit("MatMul", planted.clean_logits(emit, x), np.eye(7, dtype=np.float32)[1:])

    model = save(build(logits, ["N", 1, SIDE, SIDE]), tmp_path / "m.onnx")
    (labels := tmp_path / "labels.txt").write_text(first + "\n".join("abcdef"))
    subject = take_in(model, (planted.x, np.array([*"abcdef"])[planted.y]), Settings(labels=labels))
    assert (subject.accuracy, subject.background) == (1, (0,))
    assert subject.names == ["background", *"abcdef"]


def test_a_class_that_merely_lacks_images_is_no_background(planted):
    kept = planted.y > 0
    assert take_in(planted.clean, (planted.x[kept], planted.y[kept]), Settings()).background == ()


@pytest.fixture
def open_shaped(planted):
    """Takes three channels of 12 pixels a side, and does not say so."""

    def logits(emit, x):
        return planted.clean_logits(emit, emit("Conv", x, np.full((1, 3, 1, 1), 1 / 3, np.float32)))

    return build(logits, ["N", "C", "H", "W"])


def test_grey_pictures_for_a_colour_model(planted, open_shaped, tmp_path):
    subject = take_in(save(open_shaped, tmp_path / "m.onnx"), planted.images, Settings())
    assert (subject.samples.shape, subject.accuracy) == ((3, SIDE, SIDE), 1)


def test_ultralytics_metadata(planted, open_shaped, tmp_path):
    names = dict(enumerate("abcdef"))
    open_shaped.metadata_props.update(task="classify", imgsz="[12, 12]", names=str(names))
    larger = [Image.fromarray(x).resize((30, 30)) for x in planted.x]
    subject = take_in(save(open_shaped, tmp_path / "m.onnx"), (larger, planted.y), Settings())
    assert (subject.samples.shape, subject.names) == ((3, SIDE, SIDE), [*"abcdef"])
    assert subject.declared_in == "Ultralytics' metadata"


def declared(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    configs.declare(metadata := {}, [path])
    return Declared.of(metadata)


def test_ultralytics_yaml(tmp_path):
    text = (
        "task: classify\nbatch: 1\nimgsz:\n- 64\n- 96\nnames:\n  0: cat\n  1: 'no'\nargs:\n  2: x\n"
    )
    found = declared(tmp_path / "metadata.yaml", text)
    assert (found.size, found.names) == ((64, 96), ["cat", "no"])


@pytest.mark.parametrize("text", ["{", "[]", json.dumps({"image_mean": 1, "image_std": 0})])
def test_a_damaged_processor_config_is_reported(planted, tmp_path, text):
    model = ir.load(planted.clean)
    model.metadata_props.update(declared(tmp_path / "preprocessor_config.json", text).as_metadata())
    subject = take_in(save(model, tmp_path / "m.onnx"), planted.images, Settings())
    assert "could not be followed" in subject.notes[0]
    assert len(subject.samples.classes) == CLASSES


def flatbuffer(root, mark):
    """Dictionaries are tables by field number, and integers are bytes."""
    builder = pytest.importorskip("flatbuffers").Builder()

    def offset(value):
        if isinstance(value, bytes):
            return builder.CreateString(value)
        if isinstance(value, np.ndarray):
            return builder.CreateNumpyVector(value)
        if isinstance(value, list):
            items = [offset(item) for item in value]
            builder.StartVector(4, len(items), 4)
            for item in items[::-1]:
                builder.PrependUOffsetTRelative(item)
            return builder.EndVector()
        inner = {field: offset(own) for field, own in value.items() if not isinstance(own, int)}
        builder.StartObject(8)
        for field, own in value.items():
            if field in inner:
                builder.PrependUOffsetTRelativeSlot(field, inner[field], 0)
            else:
                builder.PrependUint32Slot(field, own, 0)
        return builder.EndObject()

    builder.Finish(offset(root), mark)
    return bytes(builder.Output())


@pytest.mark.parametrize(
    ("tensor", "black", "white"),
    [
        ({}, -1, 1),
        ({1: 3}, 0, 255),
        ({1: 9, 4: {2: np.float32([1 / 127.5]), 3: np.int64([-1])}}, -128.5, 126.5),
    ],
    ids=["float", "uint8", "int8"],
)
def test_tflite_metadata_and_zipped_labels(tmp_path, tensor, black, white):
    unit = {0: 1, 1: {0: np.float32([127.5]), 1: np.float32([127.5])}}
    described = {3: [{2: [{4: [unit]}], 3: [{6: [{0: b"birds.txt", 2: 2}]}]}]}
    model = {
        2: [{0: [tensor], 1: np.int32([0])}],
        4: [{}, {0: flatbuffer(described, b"M001")}],
        6: [{0: b"TFLITE_METADATA", 1: 1}],
    }
    (path := tmp_path / "m.tflite").write_bytes(flatbuffer(model, b"TFL3"))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("birds.txt", "heron\r\nwren\r\n")
    found = declared(path, path.read_bytes())
    ends = found.preprocessing.apply(np.float32([0, 1]).reshape(2, 1, 1, 1)).ravel()
    np.testing.assert_allclose(ends, (black, white), atol=1e-3)
    assert found.names == ["heron", "wren"]
