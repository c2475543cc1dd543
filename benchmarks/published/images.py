"""A model's clean images, as uint8 NHWC at its size, with labels in its order of classes."""

import io
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path, PurePosixPath

import numpy as np
from PIL import Image

from bdscan.images.decode import fit_picture, open_picture
from bdscan.images.framing import Framing
from benchmarks.paths import SHARED
from benchmarks.published.clones import Origin
from benchmarks.published.rows import LeftOut, Row
from benchmarks.training.datasets import Split

Shape = tuple[int, int, int]

_ARRAYS_A_CLASS, _FILES_A_CLASS, _FILES = 100, 80, 1300
_SUFFIXES = (".jpg", ".jpeg", ".png")


def _framing(row: Row) -> Framing:
    """Stretched by default, as the loaders of Keras and OpenCV do."""
    return Framing(**{"resize": "stretch"} | row.get("framing", {}))


def _from_arrays(file: Path, row: Row, shape: Shape) -> Split:
    with np.load(file) as data:
        whole = Split(data["x"], data["y"])
    kept = whole.take(whole.rank() < _ARRAYS_A_CLASS)
    if "folders" in row:
        kept = kept.only(tuple(map(int, row["folders"])))
    x = [fit_picture(Image.fromarray(image.squeeze()), shape, _framing(row)) for image in kept.x]
    return Split(np.stack(x), kept.y)


def _from_folders(
    names: Iterable[str], read: Callable[[str], bytes], row: Row, shape: Shape
) -> Split:
    """Spread over each folder, since neighbouring files are often frames of one video."""
    groups = defaultdict(list)
    for path in map(PurePosixPath, sorted(names)):
        if len(path.parts) == 2 and path.suffix.lower() in _SUFFIXES:
            groups[path.parts[0]].append(str(path))
    folders = row.get("folders", sorted(groups))
    if len(folders) != row["classes"] or not groups.keys() >= set(folders):
        raise LeftOut(f"the folders {sorted(groups)} do not fit its {row['classes']} classes")
    most = row.get("images_per_class", min(_FILES_A_CLASS, _FILES // len(folders)))
    x, y = [], []
    for label, own in enumerate(groups[folder] for folder in folders):
        count = min(len(own), most)
        for index in np.arange(count) * len(own) // count:
            picture = open_picture(io.BytesIO(read(own[index])))
            x.append(fit_picture(picture, shape, _framing(row)))
            y.append(label)
    return Split(np.stack(x), np.array(y))


def images_of(row: Row, clones: Path, shape: Shape) -> Split:
    """`shape` is channels, height and width."""
    if "@" in row["images_origin"]:
        origin = Origin.of(row["images_origin"], clones)
        return _from_folders(origin.files(), origin.read, row, shape)
    home = SHARED / "images" / row["images_origin"]
    if home.is_dir():
        names = [file.relative_to(home).as_posix() for file in home.glob("*/*")]
        return _from_folders(names, lambda name: (home / name).read_bytes(), row, shape)
    if not home.with_suffix(".npz").exists():
        raise LeftOut(f"{home.parent} lacks {home.name}")
    return _from_arrays(home.with_suffix(".npz"), row, shape)
