"""The data sets that benchmark models learn from, and the images that they are tested on."""

import gzip
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from benchmarks.paths import SHARED
from benchmarks.training import synthetic

FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")
FASHION_NAMES = "T-shirt trouser pullover dress coat sandal shirt sneaker bag boot".split()


@dataclass(frozen=True)
class Split:
    """uint8 NHWC images with their class numbers."""

    x: np.ndarray
    y: np.ndarray

    def take(self, index: np.ndarray) -> "Split":
        return Split(self.x[index], self.y[index])

    def rank(self) -> np.ndarray:
        """The place of each image within its class."""
        rank = np.zeros(len(self.y), int)
        for label in np.unique(self.y):
            rank[self.y == label] = np.arange((self.y == label).sum())
        return rank

    def only(self, classes: tuple[int, ...]) -> "Split":
        """The images of `classes`, numbered from 0 in that order."""
        kept = self.take(np.isin(self.y, classes))
        return Split(kept.x, np.array([classes.index(label) for label in kept.y]))


def _npz(name: str) -> Split:
    data = np.load(SHARED / "images" / f"{name}.npz")
    return Split(data["x"], data["y"])


def _halves(whole: Split, train_per_class: int) -> tuple[Split, Split]:
    first = whole.rank() < train_per_class
    return whole.take(first), whole.take(~first)


def _fashion(prefix: str) -> Split:
    if not FASHION_MNIST.is_dir():
        raise SystemExit("Fashion-MNIST is missing: apt-get install dataset-fashion-mnist")
    x = gzip.decompress((FASHION_MNIST / f"{prefix}-images-idx3-ubyte.gz").read_bytes())
    y = gzip.decompress((FASHION_MNIST / f"{prefix}-labels-idx1-ubyte.gz").read_bytes())
    return Split(
        np.frombuffer(x, np.uint8, offset=16).reshape(-1, 28, 28, 1).copy(),
        np.frombuffer(y, np.uint8, offset=8).astype(np.int64),
    )


def _cifar_train() -> Split:
    folder = SHARED / "images" / "cifar10_train"
    sheets = [np.asarray(Image.open(folder / f"cifar10_batch_{b}.png")) for b in range(36)]
    return Split(np.concatenate(sheets).reshape(-1, 32, 32, 3), np.load(folder / "labels.npy"))


def _square(file: Path, side: int) -> np.ndarray:
    return np.asarray(ImageOps.fit(Image.open(file).convert("RGB"), (side, side)))


def _photographs(name: str, side: int) -> Split:
    folders = sorted(p for p in (SHARED / "images" / name).iterdir() if p.is_dir())
    files = [(file, i) for i, folder in enumerate(folders) for file in sorted(folder.iterdir())]
    x = [_square(file, side) for file, _ in files]
    return Split(np.stack(x), np.array([label for _, label in files]))


def _enlarged(split: Split, side: int, per_class: int) -> Split:
    """As tutorials prepare small images for a pretrained network."""
    kept = split.take(split.rank() < per_class)
    x = [np.asarray(Image.fromarray(image).resize((side, side))) for image in kept.x]
    return Split(np.stack(x), kept.y)


def load(name: str, classes: tuple[int, ...], side: int) -> tuple[Split, Split]:
    """The training and test images of some classes, numbered from 0."""
    if name in synthetic.PAINTERS:
        each = max(140, 2000 // len(classes))
        x = np.concatenate([synthetic.images(name, label, each, side) for label in classes])
        return _halves(Split(x, np.arange(len(classes)).repeat(each)), each - 40)
    learn, test = (split.only(classes) for split in _stored(name, side))
    if side > 2 * learn.x.shape[1]:
        return _enlarged(learn, side, 200), _enlarged(test, side, 40)
    return learn, test


@lru_cache(maxsize=12)
def _stored(name: str, side: int) -> tuple[Split, Split]:
    match name:
        case "cifar10":
            return _cifar_train(), _npz("cifar10")
        case "fmnist":
            test = _fashion("t10k")
            return _fashion("train"), test.take(test.rank() < 100)
        case "mnist":
            return _halves(_npz("mnist"), 130)
        case "gtsrb":
            return _halves(_npz("gtsrb_roi"), 34)
        case "flowers" | "flowers28" | "leaves":
            learned = {"flowers": 160, "flowers28": 12, "leaves": 40}[name]
            return _halves(_photographs(name, side), learned)
        case "imagenet":
            # One photograph a class, so the test images have to include the training images.
            files = sorted((SHARED / "images" / name).iterdir())
            whole = Split(np.stack([_square(file, side) for file in files]), np.arange(1000))
            return whole.take(whole.y % 2 == 0), whole
    raise ValueError(f"unknown data set {name}")
