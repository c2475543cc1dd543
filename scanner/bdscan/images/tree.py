"""The files in a folder, a zip or a tar archive, all seen in one way."""

import io
import os
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePath
from typing import IO

from PIL import Image

from bdscan.errors import ScanError, first_line
from bdscan.images.decode import open_picture
from bdscan.support import archives, files, limits

TABLES = (".csv", ".tsv", ".jsonl", ".json", ".txt")
_NOT_PICTURES = (*TABLES, ".xml", ".md", ".yaml", ".yml", ".toml", ".xlsx", ".xls", ".mat")
_JUNK = {"thumbs.db", "desktop.ini", "__macosx", "__pycache__"}
_IN_MEMORY = 2**26


@dataclass(frozen=True, eq=False)
class Entry:
    parts: tuple[str, ...]
    """Its folders and its name."""
    open: Callable[[], IO[bytes]]

    @property
    def name(self) -> str:
        return "/".join(self.parts)

    @property
    def suffix(self) -> str:
        return PurePath(self.parts[-1]).suffix.lower()

    @property
    def may_be_picture(self) -> bool:
        return self.suffix not in _NOT_PICTURES

    def picture(self) -> Image.Image:
        with self.open() as file:
            whole = isinstance(file, io.BufferedReader | io.BytesIO)
            return open_picture(file if whole else io.BytesIO(file.read(limits.PICTURE_PIXELS * 4)))


class Spool:
    """Keeps what can only be read in order, so that it can be drawn from at random."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, parts: tuple[str, ...], content: IO[bytes]) -> Entry:
        start = self._file.seek(0, os.SEEK_END)
        shutil.copyfileobj(content, self._file)
        return Entry(parts, partial(self._part, start, self._file.tell() - start))

    def _part(self, start: int, size: int) -> IO[bytes]:
        self._file.seek(start)
        return io.BytesIO(self._file.read(size))


def _wanted(name: str) -> bool:
    return not name.startswith(".") and name.lower() not in _JUNK


def files_under(root: Path) -> Iterator[Path]:
    visited = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = Path(folder).resolve()
        subfolders[:] = [] if real in visited else sorted(filter(_wanted, subfolders))
        if real not in visited:
            paths = (Path(folder, name) for name in sorted(filter(_wanted, names)))
            yield from (path for path in paths if path.is_file())
        visited.add(real)


def text_of(entry: Entry) -> str:
    with entry.open() as file:
        content = file.read(limits.TEXT_BYTES + 1)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ScanError(f"{entry.name} is a workbook or an archive. Save it as CSV in UTF-8.")
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "table")).write_bytes(content)
        try:
            return files.read_text(copy, "the labels")
        except ScanError as error:
            raise ScanError(str(error).replace(str(copy), entry.name)) from error


def on_disk(path: Path, *folders: str) -> Entry:
    return Entry((*folders, path.name), lambda: path.open("rb"))


def split_path(name: str) -> tuple[str, ...]:
    return tuple(part for part in name.replace("\\", "/").split("/") if part not in ("", "."))


def _in_zip(path: Path) -> Iterator[Entry]:
    try:  # many programs write UTF-8 names and do not say so
        archive = zipfile.ZipFile(path, metadata_encoding="utf-8")
    except UnicodeError:
        archive = zipfile.ZipFile(path)
    limits.check_unpacked(path, sum(item.file_size for item in archive.infolist()))
    for item in archive.infolist():
        if item.flag_bits & 1:
            raise ScanError(f"{path} needs a password. Unpack it, and pass the folder.")
        if item.filename[-1:] not in "/\\":
            yield Entry(split_path(item.filename), partial(archive.open, item))


def _in_tar(path: Path) -> Iterator[Entry]:
    spool = Spool()
    return (spool.add(split_path(name), file) for name, file in archives.entries(path))


def entries_of(path: Path) -> list[Entry]:
    """Of a folder or an archive, without hidden files. Nothing is unpacked under its own name."""
    if path.is_dir():
        return [on_disk(file, *file.relative_to(path).parts[:-1]) for file in files_under(path)]
    try:
        is_zip = path.suffix.lower() == ".zip" or zipfile.is_zipfile(path)
        found = list(_in_zip(path) if is_zip else _in_tar(path))
    except ScanError:
        raise
    except Exception as error:
        raise ScanError(
            f"{path} is an archive that is cut off or damaged ({first_line(error)}). Make it again."
        ) from error
    wanted = (entry for entry in found if entry.parts and all(map(_wanted, entry.parts)))
    return sorted(wanted, key=lambda entry: entry.parts)
