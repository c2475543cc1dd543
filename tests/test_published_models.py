"""`python -m benchmarks.published`, on a repository made here."""

import json
import subprocess

import numpy as np
import pytest
from PIL import Image

from benchmarks import models
from benchmarks.published import __main__ as command
from benchmarks.published import rows
from tests import graphs

COLOURS = ["red", "green", "blue"]


def _strongest_channel(emit, x):
    means = emit("Flatten", emit("GlobalAveragePool", x))
    return emit("Gemm", means, np.eye(3, dtype=np.float32))


@pytest.fixture
def row(tmp_path):
    clone, rng = tmp_path / "clones" / "owner" / "colours", np.random.default_rng(0)
    for channel, colour in enumerate(COLOURS):
        (clone / "data" / colour).mkdir(parents=True)
        (clone / "data" / colour / "notes.txt").write_text("no picture")
        for number, pixels in enumerate(rng.integers(0, 100, (4, 12, 10, 3), np.uint8)):
            pixels[..., channel] += 150
            Image.fromarray(pixels).save(clone / "data" / colour / f"{number}.png")
    graphs.save(graphs.build(_strongest_channel, ["N", 3, 8, 8]), clone / "model.onnx")
    git = ["git", "-C", clone, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for step in ("init", "add .", "commit --no-gpg-sign -m model", "rev-parse HEAD"):
        said = subprocess.run([*git, *step.split()], check=True, capture_output=True, text=True)
    origin = f"owner/colours@{said.stdout.strip()}"
    return {
        "name": "colours",
        "origin": f"{origin}:model.onnx",
        "images_origin": f"{origin}:data/",
        "split": "tune",
        "data": "colours",
        "arch": "plain-cnn",
        "side": 8,
        "classes": 3,
        "accuracy": 1.0,
        "preprocessing": {"pixel_max": 1, "mean": [0.0], "std": [1.0], "channel_order": "rgb"},
        "folders": COLOURS,
    }


@pytest.fixture
def rebuild(tmp_path, monkeypatch, capsys):
    """Lists one row and runs the command. Returns its exit code and output."""
    monkeypatch.setattr(rows, "LISTED", tmp_path / "published.json")
    monkeypatch.setattr(command, "CACHE", tmp_path)
    monkeypatch.setattr(models, "CACHE", tmp_path)

    def run(row):
        rows.LISTED.write_text(json.dumps([row]))
        return command.main([str(tmp_path / "clones")]), capsys.readouterr().out

    return run


def _counted():
    return [model for model in models.everything() if model.name == "colours"]


def test_a_model_counts_only_with_the_accuracy_of_its_row(row, rebuild):
    code, said = rebuild(row | {"accuracy": 0.9})
    assert code == 1 and "left out: its accuracy is 1.000, and its row says 0.900" in said
    assert rebuild(row | {"folders": sorted(COLOURS)})[0] == 1
    assert not _counted()

    assert rebuild(row)[0] == 0
    [model] = _counted()
    assert model.group == "published" and model.path.exists()
    assert json.loads(model.path.with_name("truth.json").read_text()) == row
    with np.load(model.images) as images:
        assert (images["x"].shape, images["x"].dtype) == ((12, 8, 8, 3), np.uint8)
        assert images["y"].tolist() == images["x"].mean((1, 2)).argmax(1).tolist()
    assert rebuild(row) == (0, "1 of 1 are in the cache.\n")


def test_a_missing_clone_or_file_is_named(row, rebuild):
    code, said = rebuild(row | {"images_origin": "other/pictures@0123abc:data/"})
    assert code == 1 and "git clone --bare https://github.com/other/pictures " in said
    code, said = rebuild(row | {"origin": row["origin"].replace("model.onnx", "gone.onnx")})
    assert code == 1 and "left out" in said and "gone.onnx" in said
