"""Images that come many to a file, or from Python."""

import gzip
import json
import os
import pickle
import struct
import tarfile
import tracemalloc

import numpy as np
import pytest
from PIL import Image

from bdscan.errors import ScanError
from bdscan.images.read import files_of, open_inputs
from tests.images.sets import TIDY, X, Y, png, read

PICTURES = [Image.fromarray(x) for x in X]


@pytest.mark.parametrize(
    "arrays",
    [
        {"images": X, "label": Y},
        {"x_train": 255 - X, "y_train": 2 - Y, "x_test": X, "y_test": Y},
        {"train_images": X[:3], "train_labels": Y[:3], "val_images": X, "val_labels": Y[:, None]},
        {"testX": np.asfortranarray(X), "testY": Y.astype("S1")},
        {"faces": X, "target": Y},
        {"arr_0": X, "arr_1": Y},
    ],
)
def test_usual_keys(tmp_path, arrays):
    np.savez_compressed(tmp_path / "set.npz", **arrays)
    assert read(tmp_path / "set.npz")[0] == TIDY


def test_labels_under_an_unknown_key_are_reported(tmp_path):
    np.savez(tmp_path / "set.npz", x=X, grade=Y)
    assert "No labels were taken from grade" in read(tmp_path / "set.npz")[1]


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_large_npz_is_not_held_in_memory(tmp_path, save):
    x = np.zeros((4000, 64, 64, 3), np.uint8)
    x[:, 0, 0, 0] = 2 + np.arange(len(x)) % 250
    save(tmp_path / "set.npz", x=x, y=np.arange(len(x)) % 2)
    tracemalloc.start()
    found = read(tmp_path / "set.npz", shape=(3, 64, 64))[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found) == 40
    assert all(pixels[0] % 2 == int(label) and not any(pixels[1:]) for label, pixels in found)
    assert peak < x.nbytes / 2


def test_npy_files(tmp_path):
    np.save(tmp_path / "x_test.npy", X)
    assert not open_inputs(tmp_path / "x_test.npy").source.labelled
    np.save(tmp_path / "grades.npy", Y)
    assert read(tmp_path / "x_test.npy", tmp_path / "grades.npy")[0] == TIDY
    np.save(tmp_path / "y_train.npy", 2 - Y)
    np.save(tmp_path / "y_test.npy", Y)
    assert read(tmp_path / "x_test.npy")[0] == read(tmp_path)[0] == TIDY
    assert tmp_path / "y_test.npy" in files_of(tmp_path / "x_test.npy")


@pytest.mark.parametrize(("ending", "pack"), [("", bytes), (".gz", gzip.compress)])
def test_idx_files(tmp_path, ending, pack):
    grey, y = X[..., 0], Y.astype(np.uint8)
    arrays = {"t10k-images": grey, "t10k-labels": y, "train-images": ~grey, "train-labels": 2 - y}
    for name, own in arrays.items():
        header = struct.pack(f">4B{own.ndim}I", 0, 0, 8, own.ndim, *own.shape)
        (tmp_path / f"{name}-idx{own.ndim}-ubyte{ending}").write_bytes(pack(header + own.tobytes()))
    for images in (tmp_path, tmp_path / f"t10k-images-idx3-ubyte{ending}"):
        assert read(images, shape=(1, 8, 8))[0] == read((grey, Y), shape=(1, 8, 8))[0]


@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_cifar_batches(tmp_path, protocol):
    x = X.repeat(4, 1).repeat(4, 2)
    batch = {b"data": x.transpose(0, 3, 1, 2).reshape(12, -1), b"labels": list(Y)}
    (folder := tmp_path / "batches").mkdir()
    (folder / "test_batch").write_bytes(pickle.dumps(batch, protocol))
    (folder / "data_batch_1").write_bytes(pickle.dumps(batch | {b"labels": [0] * 12}, protocol))
    (folder / "batches.meta").write_bytes(pickle.dumps({"label_names": [b"a", b"b", b"c"]}, 2))
    with tarfile.open(tmp_path / "cifar.tar.gz", "w:gz") as archive:
        archive.add(folder, "batches")
    for images in (folder, folder / "test_batch", tmp_path / "cifar.tar.gz"):
        assert read(images, shape=(3, 32, 32))[0] == read((x, Y), shape=(3, 32, 32))[0]
        assert open_inputs(images).source.class_names == {0: "a", 1: "b", 2: "c"}


def test_another_pickle_is_named_and_not_run(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "test_batch").write_bytes(pickle.dumps({"data": Marker()}))
    with pytest.raises(ScanError, match="is a pickle"):
        read(tmp_path / "test_batch")
    assert not (tmp_path / "ran").exists()


def test_parquet_takes_the_split_that_has_labels(tmp_path):
    arrow = pytest.importorskip("pyarrow", reason="the parquet extra is absent")
    from pyarrow.parquet import write_table

    features = json.dumps({"info": {"features": {"label": {"names": ["a", "b", "c"]}}}})
    for name, rows in {"train-0": range(5), "train-1": range(5, 12), "test-0": range(3)}.items():
        columns = {
            "image": [{"bytes": png(X[i]), "path": None} for i in rows],
            "label": [-1 if "test" in name else int(Y[i]) for i in rows],
        }
        table = arrow.table(columns, metadata={"huggingface": features})
        write_table(table, tmp_path / f"{name}.parquet")
    assert read(tmp_path)[0] == TIDY
    assert open_inputs(tmp_path / "train-0.parquet").source.class_names[2] == "c"


@pytest.mark.parametrize(
    "images",
    [
        (X, Y),
        (X.transpose(0, 3, 1, 2) / 255, Y.tolist()),
        (PICTURES, Y),
        [list(X), Y.tolist()],
        list(zip(PICTURES, Y, strict=True)),
        {"x": X, "y": Y},
        {y: PICTURES[y::3] for y in range(3)},
    ],
)
def test_from_python(images):
    assert read(images)[0] == TIDY


@pytest.mark.parametrize("images", [X[:2], PICTURES[:2], tuple(X[:2])])
def test_two_images_from_python_are_not_images_and_labels(images):
    assert read(images)[0] == {("", x.tobytes()) for x in X[:2]}


@pytest.mark.parametrize(
    "images",
    [
        *(None, 3, b"bytes", "a\0b", [], [1, 2, 3], {}, {"a": 1}, np.float32(1), np.zeros(())),
        *(X - 128.0, X * np.nan, X[:0], (X, Y[:3]), (X, None, None), (PICTURES, [[0], [1, 2]])),
    ],
)
def test_bad_input_from_python(images):
    with pytest.raises(ScanError):
        read(images)


def test_avif(tmp_path):
    Image.new("RGB", (8, 8), (200, 30, 90)).save(tmp_path / "a.avif", quality=100)
    [(_, pixels)] = read(tmp_path)[0]
    np.testing.assert_allclose(list(pixels[:3]), (200, 30, 90), atol=3)
