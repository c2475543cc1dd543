"""Settings that are seldom used together, on colour images that are not square.

Grey or square images hide mistakes of shape, because numpy broadcasts them.
"""

import json

import numpy as np
import pytest

from tests.graphs import build, save
from tests.planted import SIDE, TARGET


@pytest.fixture(scope="module")
def oblong(planted, tmp_path_factory):
    """The planted model and its images, in colour and twice as wide."""
    folder = tmp_path_factory.mktemp("oblong")

    def body(emit, x):
        halved = emit("Conv", x, np.full((2, 3, 1, 2), 1 / 6, "f"), strides=[1, 2])
        return planted.logits(emit, emit("Conv", halved, np.full((1, 2, 1, 1), 1 / 2, "f")))

    np.savez(folder / "images.npz", x=planted.x.repeat(2, 2)[..., None].repeat(3, 3), y=planted.y)
    model = save(build(body, ["N", 3, SIDE, 2 * SIDE]), folder / "model.onnx")
    return model, "--images", folder / "images.npz", "--pixel-max", "1"


@pytest.mark.parametrize(
    "flags",
    [
        "--profile paper --layer auto",
        "--profile paper --layer auto --baseline MODEL",
        "--profile paper --detectors default,tabor --bounds box --norm l1",
        "--profile thorough",
        "--profile quick --layer auto --detectors default,neural-cleanse",
        "--profile quick --classes 1,4",
    ],
)
def test_a_finding_reaches_every_format(bdscan_cli, oblong, tmp_path, flags):
    """So large an alpha also makes findings of the weaker suspects."""
    files = [tmp_path / f"report.{suffix}" for suffix in ("json", "html", "sarif", "md", "xml")]
    outputs = [word for file in files for word in ("--output", file)]
    words = [oblong[0] if word == "MODEL" else word for word in flags.split()]
    code, _, errors = bdscan_cli(
        "check", *oblong, *words, "--alpha", "0.99", *outputs, "--artifacts", tmp_path / "kept"
    )
    assert code == 1, errors
    assert TARGET in [finding["target"] for finding in json.loads(files[0].read_text())["findings"]]
    assert all(file.stat().st_size for file in files)
    assert any((tmp_path / "kept").iterdir())
