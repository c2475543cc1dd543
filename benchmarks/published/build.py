"""One model's folder in the cache. It counts once it has `truth.json`, which is written last."""

import io
import json
from pathlib import Path

import numpy as np

from bdscan.engines.ort import OrtEngine
from bdscan.graph.load import load
from bdscan.graph.network import Network, open_model
from bdscan.images.preprocessing import Preprocessing
from bdscan.images.trials import as_pixels
from bdscan.scanning.shapes import first_that_runs
from bdscan.settings import Settings
from bdscan.support import files
from benchmarks.published.convert import convert
from benchmarks.published.images import images_of
from benchmarks.published.rows import LeftOut, Row
from benchmarks.training.datasets import Split

TOLERANCE = 0.03
_BATCH = 32


def accuracy(network: Network, images: Split, row: Row) -> float:
    preprocessing = Preprocessing("as listed", **row["preprocessing"])
    engine = OrtEngine(network.on_pixels(preprocessing), threads=1)
    batches = np.split(images.x, range(_BATCH, len(images.x), _BATCH))
    logits = np.concatenate([engine.logits(as_pixels(batch)) for batch in batches])
    return float((logits.argmax(1) == images.y).mean())


def build(row: Row, clones: Path, home: Path) -> float:
    """The accuracy. The conversion of a model that is left out stays for the next try."""
    model, side = home / "model.onnx", row["side"]
    if not model.exists():
        convert(row, clones, model)
    guesses = [(3, side, side), (1, side, side)]
    shape, networks = first_that_runs(open_model(load(model)), guesses, Settings())
    images = images_of(row, clones, shape)
    # A model with a flat input runs in either layout.
    reached = max(accuracy(network, images, row) for network in networks.values())
    if abs(reached - row["accuracy"]) > TOLERANCE:
        raise LeftOut(f"its accuracy is {reached:.3f}, and its row says {row['accuracy']:.3f}")
    packed = io.BytesIO()
    np.savez(packed, x=images.x, y=images.y)
    files.write(home / "images.npz", packed.getvalue())
    files.write(home / "truth.json", json.dumps(row).encode())
    return reached
