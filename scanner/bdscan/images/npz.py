"""Pictures in an .npz: `x`, and if they are known `y` and `names`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bdscan.arrays import Bytes
from bdscan.errors import ScanError, first_line
from bdscan.images.source import Opener, Source

_KEYS = {
    "x": ("x", "images", "x_test", "data", "arr_0"),
    "y": ("y", "labels", "y_test", "targets", "arr_1"),
    "names": ("names", "class_names", "classes"),
}


def _arrays(path: Path) -> dict[str, NDArray[Any]]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            stored = {key.lower(): key for key in archive.files}
            keys = {
                role: [stored[name] for name in names if name in stored]
                for role, names in _KEYS.items()
            }
            return {role: archive[found[0]] for role, found in keys.items() if found}
    except Exception as error:
        cause = "it holds pickled objects" if "pickle" in str(error) else first_line(error)
        raise ScanError(
            f"Cannot read {path} as an .npz ({cause}). Save plain arrays with"
            " numpy.savez(x=..., y=...), or pass a folder of images."
        ) from error


def _nhwc(x: NDArray[Any], path: Path) -> NDArray[Any]:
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


def _labels(y: NDArray[Any], count: int, path: Path) -> NDArray[np.str_]:
    if y.ndim == 2:
        y = y.argmax(1) if y.shape[1] > 1 else y[:, 0]
    if y.shape != (count,):
        raise ScanError(
            f"{path} has {count} images but `y` of shape {y.shape}. Give one label each."
        )
    return (y.astype(int) if y.dtype.kind in "fb" else y).astype(str)


def read_npz(path: Path) -> Source:
    arrays = _arrays(path)
    if "x" not in arrays or not arrays["x"].size:
        raise ScanError(f"{path} has no images under `x`. Save it with numpy.savez(x=..., y=...).")
    x = _nhwc(arrays["x"], path)
    gain = _gain(x, path)
    labels = _labels(arrays["y"], len(x), path) if "y" in arrays else np.full(len(x), "")
    groups: dict[str, list[Opener]] = {str(label): [] for label in np.unique(labels)}
    for values, label in zip(x, labels, strict=True):
        groups[label].append(partial(_picture, values, gain))
    names = arrays.get("names", np.array([])).astype(str).ravel().tolist()
    return Source(path, dict(groups), dict(enumerate(names)))
