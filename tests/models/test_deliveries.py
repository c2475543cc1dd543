"""Folders, archives and MLflow models: everything in them is scanned or has a reason."""

import json
import pickle
import shutil
import tempfile

import numpy as np
import onnx
import onnxruntime
import pytest

from bdscan import ScanError, Settings
from bdscan.images.declared import Declared
from bdscan.models import formats, mlmodel
from bdscan.models.resolve import locate, members, resolve
from bdscan.support import files
from tests.models.checks import Bomb, delivered, has_backdoor
from tests.models.test_archives import gzipped, tar, zipped


def backdoors(delivery, planted):
    return {model.file: has_backdoor(model, planted) for model in delivery.models}


def left(delivery):
    return {item.file: item.could_be_served for item in delivery.not_scanned}


def with_external_data(source, path, name):
    path.parent.mkdir(parents=True, exist_ok=True)
    onnx.save(onnx.load(source), path, save_as_external_data=True, location=name, size_threshold=0)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"\x1c\0\0\0TFL3", "tflite"),
        (b"\x14\0\0\0ORTM", "ort"),
        (b'\x10\0\0\0\0\0\0\0{"a":', "safetensors"),
        (b"\x89HDF\r\n\x1a\n model_config", "keras"),
        (bytes(512) + b"\x89HDF\r\n\x1a\n model_config", "keras"),
        (b"\x89HDF\r\n\x1a\n images", None),
        (b"GGUF\3\0\0\0", "gguf"),
        (b"PK\x03\x04 cut off", "archive"),
        *((pickle.dumps(Bomb("marker"), protocol), "pickle") for protocol in (0, 2, 5)),
        *((pickle.dumps({"x": np.ones(3)}, protocol), None) for protocol in (2, 5)),
        (b"cat\ndog\nfish\n", None),
        (b"\xff\xd8\xff\xe0", None),
        (b"", None),
    ],
)
def test_a_file_is_told_by_content(tmp_path, content, expected):
    (tmp_path / "file").write_bytes(content)
    assert getattr(formats.recognise(tmp_path / "file"), "name", None) == expected


@pytest.mark.parametrize("start", [b"", b"\x12\x06..TFL3", b"\x32\x00" * 300_000], ids=len)
def test_onnx_is_told_whatever_it_starts_with(planted, tmp_path, start):
    (tmp_path / "notes.txt").write_bytes(start + planted.backdoored.read_bytes())
    assert onnx.load_from_string((tmp_path / "notes.txt").read_bytes()).graph.node
    assert formats.recognise(tmp_path / "notes.txt").name == "onnx"


@pytest.mark.parametrize("make", [tar, zipped, gzipped])
def test_a_model_in_an_archive(planted, tmp_path, make):
    path = make(tmp_path / "model.bin", [("model", planted.backdoored.read_bytes())])
    assert formats.recognise(path).name == "archive"
    [model] = delivered(path).models
    assert (model.file, model.sha256) == ("model", files.sha256(path))
    assert has_backdoor(model, planted)

    make(path, [("notes", b"no model")])
    assert formats.recognise(path) is None
    with pytest.raises(ScanError, match="holds no model") as error:
        delivered(path)
    assert "trust" not in str(error.value)


@pytest.fixture
def folder(planted, tmp_path):
    shutil.copy(planted.clean, tmp_path / "model.onnx")
    shutil.copy(planted.clean, tmp_path / "copy.onnx")
    inner = [("cut.onnx", b"\x08"), ("README", planted.backdoored.read_bytes())]
    tar(tmp_path / "more.tgz", inner)
    (tmp_path / "labels.pkl").write_bytes(pickle.dumps(["cat"]))
    return tmp_path


def test_every_model_of_a_folder_is_accounted_for(folder, planted):
    delivery = delivered(folder)
    assert backdoors(delivery, planted) == {"model.onnx": False, "more.tgz/README": True}
    assert left(delivery) == {"copy.onnx": False, "more.tgz/cut.onnx": True}
    assert not any(tempfile.gettempdir() in item.reason for item in delivery.not_scanned)


def test_weights_names_one(folder, planted):
    delivery = delivered(folder, weights="more.tgz/README")
    assert backdoors(delivery, planted) == {"more.tgz/README": True}
    assert list(left(delivery).values()) == [False] * 3
    with pytest.raises(ScanError, match=r"model\.onnx, more\.tgz/README.*--weights"):
        resolve(folder, Settings(), choose=False)
    with pytest.raises(ScanError, match=r"no weights called 'ema'\. Choose from model\.onnx"):
        delivered(folder, weights="ema")


def test_an_export_brings_its_data_and_configs(planted, tmp_path):
    with_external_data(planted.backdoored, tmp_path / "onnx" / "model.onnx", "model.onnx.data")
    config = {"image_processor_type": "ViTImageProcessor", "image_mean": [0.3], "image_std": [0.2]}
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(config))
    inputs = {path for path in tmp_path.rglob("*") if path.is_file()}
    (tmp_path / "report.json").write_text("{}")
    for path in (tmp_path, tmp_path / "onnx" / "model.onnx"):
        assert {file.resolve() for file in members(*locate(path, Settings()))} == inputs
        [model] = delivered(path).models
        assert Declared.of(model.model.metadata_props).mean[0] == pytest.approx(0.3)


@pytest.mark.parametrize("store", ["repository/blobs", "blobs/ab", "elsewhere"])
def test_the_links_of_the_hubs_cache(planted, tmp_path, store):
    snapshot = tmp_path / "repository" / "snapshots" / "commit"
    with_external_data(planted.backdoored, snapshot / "model.onnx", "data")
    (tmp_path / store).mkdir(parents=True)
    for number, file in enumerate(sorted(snapshot.iterdir())):
        file.symlink_to(file.rename(tmp_path / store / str(number)))
    if store == "elsewhere":
        with pytest.raises(ScanError, match="a link or outside"):
            delivered(snapshot / "model.onnx")
    else:
        assert has_backdoor(delivered(snapshot / "model.onnx").models[0], planted)


def test_onnxruntimes_own_format(planted, tmp_path):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = str(tmp_path / "model.ort")
    onnxruntime.InferenceSession(planted.backdoored, options, ["CPUExecutionProvider"])
    [model] = delivered(tmp_path / "model.ort").models
    assert (model.format, has_backdoor(model, planted)) == ("ort", True)


def logged(folder, **flavours):
    pytest.importorskip("yaml")
    (folder / "MLmodel").write_text(json.dumps({"flavors": flavours}))
    return folder


def test_pyfunc_and_the_flavour_can_serve_different_files(planted, tmp_path):
    for name, source in (("a", planted.clean), ("b", planted.backdoored), ("c", planted.clean)):
        shutil.copy(source, tmp_path / name)
    pyfunc = {"loader_module": "mlflow.onnx", "data": "b"}
    delivery = delivered(logged(tmp_path, onnx={"data": "a"}, python_function=pyfunc))
    assert (backdoors(delivery, planted), left(delivery)) == ({"b": True, "a": False}, {"c": False})

    pyfunc = {"loader_module": "vendor.loader"}
    assert left(delivered(logged(tmp_path, onnx={"data": "a"}, python_function=pyfunc)))["MLmodel"]
    with pytest.raises(ScanError, match="outside its folder"):
        delivered(logged(tmp_path, onnx={"data": "../a"}))


@pytest.mark.parametrize(
    ("flavour", "own", "expected"),
    [
        ("pytorch", {"model_data": "data"}, "data/model.pth"),
        ("tensorflow", {"saved_model_dir": "tf2model"}, "tf2model"),
        ("tensorflow", {"data": "data", "save_format": "h5"}, "data/model.h5"),
        ("tensorflow", {"data": "data", "save_format": "tf"}, "data/model.keras"),
        ("keras", {"data": "data"}, "data/model.keras"),
        ("sklearn", {"pickled_model": "model.skops"}, "model.skops"),
    ],
)
def test_the_file_that_mlflow_loads(tmp_path, flavour, own, expected):
    (tmp_path / "data").mkdir()
    for name in ("model.a", "model.h5", "model.keras", "model.pth"):
        (tmp_path / "data" / name).touch()
    [part], unknown = mlmodel.served(logged(tmp_path, **{flavour: own}))
    assert (part.path, unknown) == (tmp_path / expected, [])
