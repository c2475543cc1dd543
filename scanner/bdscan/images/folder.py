"""Pictures in a folder: one subfolder a class, or all in one heap."""

import os
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from PIL import Image

from bdscan.images.decode import open_picture
from bdscan.images.source import Opener, Source

_JUNK = {"thumbs.db", "desktop.ini", "__macosx", "__pycache__"}
_NOTES = (".txt", ".csv", ".json", ".xml", ".md", ".yaml", ".yml", ".toml")
_SPLITS = {"train", "training", "val", "valid", "validation", "test", "testing"}


def _wanted(name: str) -> bool:
    return not name.startswith(".") and name.lower() not in _JUNK


def may_be_picture(parts: tuple[str, ...]) -> bool:
    return bool(parts) and all(map(_wanted, parts)) and not parts[-1].lower().endswith(_NOTES)


def picture_files(root: Path) -> Iterator[Path]:
    visited = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = Path(folder).resolve()
        subfolders[:] = [] if real in visited else sorted(filter(_wanted, subfolders))
        if real not in visited:
            files = (Path(folder, name) for name in sorted(names) if may_be_picture((name,)))
            yield from (file for file in files if file.is_file())
        visited.add(real)


def open_file(path: Path) -> Image.Image:
    with path.open("rb") as file:
        return open_picture(file)


def by_class(pictures: list[tuple[tuple[str, ...], Opener]]) -> dict[str, list[Opener]]:
    """Group pictures by their folders, looking through one that only wraps the classes."""
    while True:
        nested = [(folders, opener) for folders, opener in pictures if folders]
        # A stray file beside class folders has no class; a subfolder beside a heap is no class.
        if len(nested) <= len(pictures) / 2:
            return {"": [opener for _, opener in pictures]}
        tops = {folders[0].lower() for folders, _ in nested}
        if len(tops) > 1 and not tops <= _SPLITS:
            break
        pictures = [(folders[1:], opener) for folders, opener in nested]
    groups = defaultdict(list)
    for folders, opener in nested:
        groups[folders[0]].append(opener)
    return dict(sorted(groups.items()))


def read_folder(root: Path) -> Source:
    files = [(path.relative_to(root).parts[:-1], path) for path in picture_files(root)]
    return Source(
        root, dict(by_class([(parts, partial(open_file, path)) for parts, path in files]))
    )
