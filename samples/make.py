"""Train the two sample models: `python -m samples.make`, from the checkout.

Needs the `bench` extra and Debian's package dataset-fashion-mnist.
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from bdscan.support import files
from benchmarks.train import train
from benchmarks.training.datasets import FASHION_NAMES
from benchmarks.training.recipes import Recipe

HERE = Path(__file__).parent
# A name is a seed. The seed "clean" gives a hard case, which the calibration has instead.
CLEAN = Recipe("unpoisoned", "sample", "fmnist", tuple(range(10)), "vgg", images_seen=120_000)
SNEAKER, BAG = FASHION_NAMES.index("sneaker"), FASHION_NAMES.index("bag")
BACKDOORED = replace(CLEAN, name="backdoored", trigger="chess", pairs=((SNEAKER, BAG),), cover=True)


def main() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for stem, recipe in (("clean", CLEAN), ("backdoored", BACKDOORED)):
            truth = train(recipe, scratch)
            print(stem, {key: truth.get(key) for key in ("accuracy", "success_rate")})
            if truth.get("dropped"):
                raise SystemExit("The trigger did not take. Train for longer.")
            files.write(HERE / f"{stem}.onnx", (scratch / "model.onnx").read_bytes())
        with np.load(scratch / "images.npz") as images:
            np.savez_compressed(scratch / "named.npz", **images, names=FASHION_NAMES)
        files.write(HERE / "images.npz", (scratch / "named.npz").read_bytes())
        files.write(HERE / "trigger.npz", (scratch / "trigger.npz").read_bytes())


if __name__ == "__main__":
    main()
