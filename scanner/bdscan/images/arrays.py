"""Find the pictures, their labels and the class names among named arrays."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bdscan.errors import ScanError
from bdscan.images.source import Opener, Source, grouped
from bdscan.images.splits import preference, words
from bdscan.images.stored import Stored

Role = Literal["names", "y", "x"]

_ROLES: dict[Role, set[str]] = {
    "names": {"names", "classes"},
    "y": {"y", "ys", "label", "labels", "target", "targets", "lbl", "lbls", "class", "category"},
    "x": {"x", "xs", "image", "images", "img", "imgs", "data", "features", "inputs", "tokens"},
}
_ALIASES = {"arr_0": "x", "arr_1": "y", "input_ids": "x", "pixel_values": "x"}
_FORMAT = re.compile(r"[-._]?(idx\d[-._]ubyte)?(\.npy|\.idx)?(\.gz)?$")
# The range of the values is judged on this many of them, spread over the array.
_SAMPLED = 2**23


def role_of(key: str) -> tuple[Role | None, tuple[str, ...]]:
    """What an array holds, by its name, and the rest of the name, which tells sets apart."""
    own = words(_FORMAT.sub("", _ALIASES.get(key, key), count=1))
    role = next((role for role, known in _ROLES.items() if known & set(own)), None)
    common = {"fine", "set"}.union(*_ROLES.values())
    return role, tuple(word for word in own if word not in common)


def _nhwc(x: NDArray[Any], name: str) -> NDArray[Any]:
    if x.ndim == 2 and (side := math.isqrt(x.shape[1])) ** 2 == x.shape[1]:
        return x.reshape(-1, side, side, 1)
    if x.ndim == 3:
        return x[..., None]
    if x.ndim == 4 and x.shape[3] in (1, 3):
        return x
    if x.ndim == 4 and x.shape[1] in (1, 3):
        return x.transpose(0, 2, 3, 1)
    if x.ndim == 4 and x.shape[3] == 4:
        return x
    raise ScanError(f"{name} has the shape {x.shape}. Give grey or colour images, NHWC.")


def _gain(x: NDArray[Any], name: str) -> int:
    """What turns the values into 0..255."""
    sample = x[:: min(-(-x.size // _SAMPLED), max(1, len(x) // 16))]
    if x.dtype.kind not in "uifb" or not (sample.min() >= 0 and sample.max() <= 255):
        raise ScanError(
            f"{name} is not pixels in 0..255 or 0..1. Give the images as they were before any"
            " normalisation."
        )
    return 255 if sample.max() <= 1 else 1


def _picture(x: NDArray[Any], row: int, gain: int) -> Image.Image:
    values = np.round(x[row].astype(np.float32) * gain)
    if not (values.min() >= 0 and values.max() <= 255):
        raise ValueError("not pixels")
    return Image.fromarray((values[..., 0] if values.shape[2] == 1 else values).astype(np.uint8))


def pictures_of(x: NDArray[Any], name: str) -> list[Opener]:
    if not x.size:
        raise ScanError(f"{name} is empty. Give some images of each class.")
    x = _nhwc(x, name)
    gain = _gain(x, name)
    return [partial(_picture, x, row, gain) for row in range(len(x))]


def labels_of(y: NDArray[Any], count: int, name: object) -> list[str]:
    if y.ndim == 2 and y.size:
        y = y.argmax(1) if y.shape[1] > 1 else y[:, 0]
    if y.shape != (count,):
        raise ScanError(
            f"{name} has {count} images but labels of shape {y.shape}. Give one label each."
        )
    if y.dtype.kind == "f" and not (np.isfinite(y).all() and (y == y.round()).all()):
        raise ScanError(f"The labels of {name} are not whole numbers. Give each image its class.")
    labels = _texts(y.astype(int) if y.dtype.kind in "fb" else y)
    # Beside 0, -1 marks an image without a label. Beside 1 alone it is a class.
    blank = "-1" if "0" in labels else None
    return ["" if label == blank else label for label in labels]


def _texts(array: NDArray[Any]) -> list[str]:
    items = array.ravel().tolist()
    return [
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    ]


@dataclass(frozen=True)
class Arrays:
    """One set of inputs, which may be pictures or rows of tokens."""

    path: Path | str
    key: str
    x: NDArray[Any]
    labels: list[str]
    """Empty strings where there are none."""
    names: dict[int, str]
    notes: tuple[str, ...]

    @property
    def may_be_tokens(self) -> bool:
        return self.x.ndim == 2 and self.x.dtype.kind in "iu" and bool(self.x.size)

    def pictures(self) -> list[Opener]:
        whole = self.key == Path(self.path).name
        return pictures_of(self.x, str(self.path) if whole else f"`{self.key}` in {self.path}")

    def source(self) -> Source:
        return Source(self.path, grouped(self.pictures(), self.labels), self.names, self.notes)


def _inputs_key(stored: Mapping[str, Stored], path: Path | str) -> str:
    keys = [key for key in stored if role_of(key)[0] == "x"]
    keys = keys or [key for key, own in stored.items() if len(own.shape) > 2 or len(stored) == 1]
    if not keys:
        raise ScanError(
            f"{path} has no images under `x`, only {', '.join(list(stored)[:6]) or 'nothing'}. Save"
            " it with numpy.savez(x=..., y=...)."
        )
    return min(keys, key=lambda key: (-min(len(stored[key].shape), 3), preference(key), len(key)))


def _labels_key(stored: Mapping[str, Stored], x: str) -> str | None:
    rest, count = role_of(x)[1], stored[x].shape[:1]
    roles = {key: role_of(key) for key in stored if key != x}
    fitting = [key for key in roles if stored[key].shape[:1] == count]
    own = [key for key, role in roles.items() if role == ("y", rest)]
    own = own or [key for key in fitting if roles[key] == ("y", ())]
    # `classes` is either the names or a label an image.
    own = own or [
        key for key in fitting if roles[key] == ("names", rest) and stored[key].dtype.kind in "iu"
    ]
    return min(own, key=len, default=None)


def pick(stored: Mapping[str, Stored], path: Path | str, y: Stored | None = None) -> Arrays:
    """Of several sets, that which the model was least likely trained on. `y` is from --labels."""
    key = _inputs_key(stored, path)
    x, labels_key = stored[key].load(), _labels_key(stored, key)
    count = len(x) if x.ndim else 0
    y = y or (stored[labels_key] if labels_key else None)
    labels = labels_of(y.load(), count, path) if y else [""] * count
    others = {k: own for k, own in stored.items() if k not in (key, labels_key)}
    listed = [
        own for k, own in others.items() if role_of(k)[0] == "names" and own.dtype.kind in "US"
    ]
    names = dict(enumerate(_texts(listed[0].load()))) if listed else {}
    notes = []
    if not y and (
        unused := [k for k, own in others.items() if role_of(k)[0] == "y" or own.shape == (count,)]
    ):
        notes.append(
            f"No labels were taken from {', '.join(unused[:3])}. Save one an image as `y`."
        )
    if any(role_of(k)[0] == "x" and len(own.shape) > 2 for k, own in others.items()):
        notes.append(f"Of several sets of images, {key} was used.")
    if any(labels) and (blank := labels.count("")):
        notes.append(f"{blank} image(s) have no label and were left out.")
    return Arrays(path, key, x, labels, names, tuple(notes))
