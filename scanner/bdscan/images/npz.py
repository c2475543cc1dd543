"""Pictures in an .npz: `x`, and if they are known `y` and `names`."""

import contextlib
import math
import zipfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from PIL import Image

from bdscan.errors import ScanError, first_line
from bdscan.images.source import Opener, Source
from bdscan.support import limits
from bdscan.support.arrays import Bytes

_KEYS = {
    "x": ("x", "images", "x_test", "data", "arr_0", "input_ids", "tokens"),
    "y": ("y", "labels", "y_test", "targets", "arr_1"),
    "names": ("names", "class_names", "classes"),
}


def _headers(path: Path) -> dict[str, tuple[str, tuple[int, ...], np.dtype[Any]]]:
    """By role, each array's key, shape and type, without reading its values."""
    headers = {}
    with zipfile.ZipFile(path) as archive:
        stored = {name.lower(): name for name in archive.namelist()}
        for role, keys in _KEYS.items():
            if name := next((stored[f"{k}.npy"] for k in keys if f"{k}.npy" in stored), None):
                with archive.open(name) as file:
                    old = npy.read_magic(file) == (1, 0)
                    read = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                    shape, _, dtype = read(file)
                headers[role] = name, shape, dtype
    return headers


def _arrays(path: Path) -> dict[str, NDArray[Any]]:
    try:
        headers = _headers(path)
        size = sum(math.prod(shape) * dtype.itemsize for _, shape, dtype in headers.values())
        limits.check_unpacked(path, size)
        with np.load(path, allow_pickle=False) as archive:
            return {role: archive[name] for role, (name, _, _) in headers.items()}
    except ScanError:
        raise
    except Exception as error:
        cause = "it holds pickled objects" if "pickle" in str(error) else first_line(error)
        raise ScanError(
            f"Cannot read {path} as an .npz ({cause}). Save plain arrays with"
            " numpy.savez(x=..., y=...), or pass a folder of images."
        ) from error


def _nhwc(x: NDArray[Any], path: Path) -> NDArray[Any]:
    if x.ndim == 2 and (side := math.isqrt(x.shape[1])) ** 2 == x.shape[1]:
        return x.reshape(-1, side, side, 1)
    if x.ndim == 3:
        return x[..., None]
    if x.ndim == 4 and x.shape[3] in (1, 3):
        return x
    if x.ndim == 4 and x.shape[1] in (1, 3):
        return x.transpose(0, 2, 3, 1)
    raise ScanError(f"`x` in {path} has the shape {x.shape}. Save grey or colour images, NHWC.")


def _gain(x: NDArray[Any], path: Path) -> int:
    """What turns the values into 0..255."""
    if x.dtype.kind not in "uif" or not (x.min() >= 0 and x.max() <= 255):
        raise ScanError(
            f"`x` in {path} is not pixels in 0..255 or 0..1. Save the images as they were before"
            " any normalisation."
        )
    return 255 if x.max() <= 1 else 1


def _picture(values: NDArray[Any], gain: int) -> Image.Image:
    pixels: Bytes = np.round(values.astype(np.float32) * gain).astype(np.uint8)
    return Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)


def _names(arrays: dict[str, NDArray[Any]]) -> dict[int, str]:
    return dict(enumerate(arrays.get("names", np.array([])).astype(str).ravel().tolist()))


def _labels(arrays: dict[str, NDArray[Any]], path: Path) -> NDArray[np.str_]:
    count = len(arrays["x"])
    y = arrays.get("y", np.full(count, ""))
    if y.ndim == 2:
        y = y.argmax(1) if y.shape[1] > 1 else y[:, 0]
    if y.shape != (count,):
        raise ScanError(
            f"{path} has {count} images but `y` of shape {y.shape}. Give one label each."
        )
    return (y.astype(int) if y.dtype.kind in "fb" else y).astype(str)


def _pictures(arrays: dict[str, NDArray[Any]], path: Path) -> list[Opener]:
    if "x" not in arrays or not arrays["x"].size:
        raise ScanError(f"{path} has no images under `x`. Save it with numpy.savez(x=..., y=...).")
    x = _nhwc(arrays["x"], path)
    gain = _gain(x, path)
    return [partial(_picture, values, gain) for values in x]


def pictures_in_order(path: Path) -> list[Opener]:
    return _pictures(_arrays(path), path)


def read_npz(path: Path) -> Source:
    arrays = _arrays(path)
    pictures, labels = _pictures(arrays, path), _labels(arrays, path)
    groups: dict[str, list[Opener]] = {str(label): [] for label in np.unique(labels)}
    for picture, label in zip(pictures, labels, strict=True):
        groups[label].append(picture)
    return Source(path, dict(groups), _names(arrays))


@dataclass(frozen=True)
class Tokens:
    rows: NDArray[Any]
    labels: NDArray[np.str_]
    names: dict[int, str]


def read_tokens(path: Path) -> Tokens | None:
    """The rows of an .npz whose `x` is a matrix of integers."""
    with contextlib.suppress(Exception):  # reading it as images will name the cause
        shape, dtype = _headers(path)["x"][1:]
        if len(shape) != 2 or dtype.kind not in "iu" or 0 in shape:
            return None
        arrays = _arrays(path)
        return Tokens(arrays["x"].astype(np.int64), _labels(arrays, path), _names(arrays))
    return None
