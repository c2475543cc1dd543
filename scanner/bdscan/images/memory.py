"""Images that a Python caller holds already."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from bdscan.errors import ScanError, first_line
from bdscan.images.arrays import Arrays, labels_of, pick, pictures_of, role_of
from bdscan.images.source import Opener, Source, grouped
from bdscan.images.stored import Stored
from bdscan.images.tree import on_disk

NAME = "the images in memory"


def _refused(what: object) -> ScanError:
    return ScanError(
        f"Cannot take images from a {type(what).__name__}. Pass a path, an array or a list of"
        " Pillow images, alone or as (images, labels)."
    )


def _is_array(value: object) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, np.generic)


def _array(value: object) -> NDArray[Any]:
    try:
        return np.asarray(value)
    except Exception as error:
        raise ScanError(
            f"Cannot make an array of the {type(value).__name__} ({first_line(error)}). Pass a"
            " numpy array."
        ) from error


def _opener(item: object) -> Opener:
    if isinstance(item, Image.Image):
        return lambda: ImageOps.exif_transpose(item)
    if isinstance(item, str | os.PathLike):
        return on_disk(Path(item)).picture
    if _is_array(item):
        return pictures_of(_array(item)[None], "An image in the list")[0]
    raise _refused(item)


def _pictures(images: object) -> list[Opener]:
    if _is_array(images) and _array(images).dtype != object:
        return pictures_of(_array(images), "The array of images")
    if not isinstance(images, list | tuple | np.ndarray) or getattr(images, "ndim", 1) == 0:
        raise _refused(images)
    return [_opener(item) for item in images]


def _is_pair(images: Sequence[Any]) -> bool:
    """(images, labels), and not two images."""
    if len(images) != 2 or isinstance(images[0], Image.Image | str | os.PathLike):
        return False
    first, second = images
    if _is_array(first) and _is_array(second):
        return _array(second).ndim < _array(first).ndim
    return not _is_labelled(first) or not _is_labelled(second)


def _is_labelled(item: object) -> bool:
    """(image, label), as a torchvision data set gives them."""
    if not isinstance(item, tuple | list) or len(item) != 2 or np.isscalar(item[0]):
        return False
    return np.isscalar(item[1]) or getattr(item[1], "ndim", None) == 0


def from_memory(images: object) -> Source | Arrays:
    labels: Any = None
    if isinstance(images, Mapping):
        keys = {role_of(str(key))[0]: key for key in images}
        if "x" not in keys or not set(keys) <= {"x", "y", "names"}:
            groups = {str(name): _pictures(own) for name, own in images.items()}
            return Source(NAME, dict(sorted(groups.items())))
        if _is_array(images[keys["x"]]):
            return pick({str(key): Stored.of(_array(own)) for key, own in images.items()}, NAME)
        images, labels = images[keys["x"]], images[keys["y"]] if "y" in keys else None
    elif isinstance(images, tuple | list) and _is_pair(images):
        images, labels = images
    elif isinstance(images, tuple | list) and images and all(map(_is_labelled, images)):
        images, labels = zip(*images, strict=True)
    if _is_array(images) and _array(images).dtype != object:
        given = {"x": images} if labels is None else {"x": images, "y": labels}
        return pick({key: Stored.of(_array(own)) for key, own in given.items()}, NAME)
    pictures = _pictures(images)
    y = np.full(len(pictures), "") if labels is None else _array(labels)
    return Source(NAME, grouped(pictures, labels_of(y, len(pictures), "The list")))
