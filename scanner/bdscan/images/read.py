"""Open whatever `--images` and `--labels` name."""

import contextlib
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from bdscan.errors import ScanError, first_line
from bdscan.images import memory
from bdscan.images.arrays import Arrays, pick, role_of
from bdscan.images.folder import ABOUT_LABELS, SHEETS, label_pictures
from bdscan.images.labels import read_labels
from bdscan.images.parquet import read_parquet
from bdscan.images.source import Opener, Source
from bdscan.images.splits import preference, split_of
from bdscan.images.stored import Kind, Stored, arrays_in, kind_of
from bdscan.images.tables import PICTURE, Catalogue, read_table
from bdscan.images.tree import TABLES, Entry, entries_of, files_under, on_disk
from bdscan.support import archives

Images = str | os.PathLike[str] | ArrayLike | Sequence[Any] | Mapping[Any, Any]

_FORMS = "a folder of images, a zip or tar archive, or an .npz, .npy, parquet or idx file"
USUAL_SIDE = 224
_MOST_BESIDE = 20


@dataclass(frozen=True)
class Inputs:
    """The images of a scan, opened once for any number of models."""

    content: Source | Arrays
    names: dict[int, str]
    """From --labels."""

    @property
    def name(self) -> str:
        return str(self.content.path)

    @property
    def tokens(self) -> Arrays | None:
        """A matrix of integers is rows of tokens or flat pictures. The model says which."""
        content = self.content
        return content if isinstance(content, Arrays) and content.may_be_tokens else None

    @cached_property
    def source(self) -> Source:
        return self.content.source() if isinstance(self.content, Arrays) else self.content

    @cached_property
    def likely_side(self) -> int | None:
        return None if self.tokens else likely_side(self.source)


def likely_side(source: Source) -> int:
    width, height = source.first().size
    return min(width, USUAL_SIDE) if width == height else USUAL_SIDE


def _kind(path: Path) -> Kind | None:
    """Of one file. An .npz is told by its content, whatever it is called."""
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
        return "npz" if all(name.endswith(".npy") for name in archive.namelist()) else None
    return kind_of(on_disk(path)) or ("npz" if path.suffix.lower() == ".npz" else None)


def _is_about_labels(table: Path) -> bool:
    """An audit's manifest may lie beside the images too, and is no part of them."""
    named = ABOUT_LABELS.search(table.stem) or split_of(table.stem) or "data" in table.stem.lower()
    return bool(named) and table.suffix.lower() in SHEETS


def _beside(path: Path) -> list[Path]:
    """The files next to `path` that may hold its labels."""
    try:
        near = sorted(file for file in path.absolute().parent.iterdir() if file.name != path.name)
    except OSError:
        return []
    kind = None if path.is_dir() else _kind(path)
    if kind == "pickle":
        near = [file for file in near if file.name in ("batches.meta", "meta")]
    elif kind in ("npy", "idx"):
        near = [
            f
            for f in near
            if role_of(f.name)[0] in ("y", "names") and f.is_file() and _kind(f) == kind
        ]
    elif kind is None:
        own = path.name.partition(".")[0].lower()
        near = [f for f in near if f.suffix.lower() in TABLES]
        near = [f for f in near if f.stem.lower().startswith(own) or _is_about_labels(f)]
    else:
        return []
    return [file for file in near if file.is_file()][:_MOST_BESIDE]


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in TABLES and path.is_file()


def files_of(path: Path) -> list[Path]:
    """Every file that reading `path` may open. Some lie beside it."""
    if _is_table(path):
        return list(files_under(path.parent))
    if not (path.is_dir() or path.is_file()):
        return []
    beside = (
        [path.parent / file.name for file in _beside(path)] if path.name not in ("", "..") else []
    )
    return [*(files_under(path) if path.is_dir() else [path]), *beside]


def _data_files(entries: Sequence[Entry]) -> dict[Entry, Kind]:
    """Those that hold many pictures each, unless there are picture files to take."""
    unknown = [e for e in entries if e.may_be_picture and not PICTURE.search(e.parts[-1])]
    if sum(entry.may_be_picture for entry in entries) - len(unknown) > 5 + len(unknown):
        return {}
    return {entry: kind for entry in unknown[:2000] if (kind := kind_of(entry))}


def _from_data(files: dict[Entry, Kind], path: Path, y: Stored | None) -> Source | Arrays:
    if shards := [entry for entry, kind in files.items() if kind == "parquet"]:
        return read_parquet(shards, path)
    # Each .npz or batch is a set of its own. Loose arrays and CIFAR's names go with any.
    sets = [
        e for e, kind in files.items() if kind in ("npz", "pickle") and not e.name.endswith("meta")
    ]
    sets.sort(key=lambda entry: (preference(entry.name) or 9, entry.name))
    stored: dict[str, Stored] = {}
    for entry in (entry for entry in files if entry not in sets[1:]):
        stored |= arrays_in(entry, files[entry], path)
    arrays = pick(stored, path, y)
    others = [f"Of several sets of images, {sets[0].name} was used."] if sets[1:] else []
    return replace(arrays, notes=(*arrays.notes, *others))


def _entries(path: Path) -> tuple[list[Entry], dict[Entry, Kind]]:
    if not (path.is_dir() or path.is_file()):
        raise ScanError(f"There is no {path}. Give --images {_FORMS}.")
    beside = _beside(path) if path.name not in ("", "..") else []
    if path.is_file() and (kind := _kind(path)):
        return [], {on_disk(file): kind for file in (path, *beside)}
    if not (path.is_dir() or archives.is_archive(path) or path.suffix.lower() == ".zip"):
        what = (
            "is one picture" if PICTURE.search(path.name) else "is damaged, or of an unknown kind"
        )
        raise ScanError(f"{path} {what}. Give --images {_FORMS}.")
    entries = entries_of(path)
    return entries + [on_disk(file, "..") for file in beside], _data_files(entries)


def _from_path(path: Path, labels: Path | None) -> Inputs:
    if _is_table(path):
        inputs = _from_path(path.parent, path)
        if inputs.names:
            raise ScanError(f"{path} labels no picture in its folder. Give --images {_FORMS}.")
        return Inputs(replace(inputs.content, path=path), read_labels(labels) if labels else {})
    entries, data = _entries(path)
    given = on_disk(labels) if labels and labels.is_file() else None
    if given and data and (kind := kind_of(given)) in ("npy", "idx"):
        [y] = arrays_in(given, kind, path).values()
        return Inputs(_from_data(data, path, y), {})
    pictures = [] if data else [entry for entry in entries if entry.may_be_picture]
    table = read_table(given, Catalogue(pictures), named=True) if given else None
    names = read_labels(labels) if labels and not table else {}
    return Inputs(
        _from_data(data, path, None) if data else label_pictures(path, entries, table, names), names
    )


def open_inputs(images: Images | Inputs, labels: Path | None = None) -> Inputs:
    if isinstance(images, Inputs):
        return images
    if not isinstance(images, str | os.PathLike):
        return Inputs(memory.from_memory(images), read_labels(labels) if labels else {})
    try:
        return _from_path(Path(images), labels)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or first_line(error)
        raise ScanError(
            f"Cannot read {getattr(error, 'filename', None) or images}: {cause}. Check the path."
        ) from error


def read_images(images: Images) -> Source:
    return open_inputs(images).source


def every_picture(path: Path) -> Iterator[tuple[str, Opener]]:
    """With a name for each. `path` may also be one picture."""
    if not (path.is_dir() or path.is_file()):
        raise ScanError(f"There is no {path}. Check the path.")
    if path.is_file() and (kind := _kind(path)) and kind != "parquet":
        pictures = pick(arrays_in(on_disk(path), kind, path), path).pictures()
        yield from ((f"{path}[{row}]", opener) for row, opener in enumerate(pictures))
    elif path.is_dir() or archives.is_archive(path):
        entries = (entry for entry in entries_of(path) if entry.may_be_picture)
        yield from ((str(Path(path, *entry.parts)), entry.picture) for entry in entries)
    else:
        yield str(path), on_disk(path).picture
