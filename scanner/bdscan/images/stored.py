"""Arrays in .npy, .npz and MNIST's idx files, mapped and not read, and CIFAR's pickles."""

import gzip
import io
import math
import struct
import tempfile
import weakref
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from bdscan.errors import ScanError, first_line
from bdscan.images.cifar import arrays_in_pickle
from bdscan.images.tree import Entry
from bdscan.support import limits

Kind = Literal["npy", "npz", "idx", "pickle", "parquet"]

_MARKS: dict[bytes, Kind] = {b"\x93NUMPY": "npy", b"PAR1": "parquet", b"PK": "npz"}
_MARKS |= {bytes([0, 0, 8, axes]): "idx" for axes in (1, 3, 4)}
_MARKS |= {bytes([0x80, protocol]): "pickle" for protocol in (2, 3, 4, 5)}
_READ_WHOLE, _CHUNK = 2**24, 2**22


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], NDArray[Any]]

    @classmethod
    def of(cls, array: NDArray[Any]) -> "Stored":
        return cls(array.shape, array.dtype, lambda: array)


def _unzipped(file: IO[bytes]) -> Any:
    start = file.read(2)
    file.seek(0)
    return gzip.GzipFile(fileobj=file) if start == b"\x1f\x8b" else file


def kind_of(entry: Entry) -> Kind | None:
    try:
        with entry.open() as file:
            start = _unzipped(file).read(8)
    except Exception:  # reading it as a picture will count it
        return None
    kind = next((kind for mark, kind in _MARKS.items() if start.startswith(mark)), None)
    return None if kind == "npz" and entry.suffix != ".npz" else kind


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    start = file.read(4)
    if start.startswith(b"\0"):
        return struct.unpack(f">{start[3]}I", file.read(4 * start[3])), False, np.dtype(np.uint8)
    old = file.read(4)[2] == 1
    return (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)


def _unreadable(name: object, error: Exception) -> ScanError:
    return ScanError(
        f"Cannot read the arrays in {name} ({first_line(error)}). Save plain arrays with"
        " numpy.savez(x=..., y=...), or pass a folder of images."
    )


def _values(file: IO[bytes], path: Path) -> NDArray[Any]:
    shape, fortran, dtype = _header(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects")
    size, order = math.prod(shape) * dtype.itemsize, ("C", "F")[fortran]
    if size <= _READ_WHOLE:
        return np.frombuffer(file.read(size), dtype).reshape(shape, order=order)  # type: ignore[call-overload,no-any-return]
    mapped: Callable[..., NDArray[Any]] = partial(np.memmap, mode="r", shape=shape, order=order)
    if isinstance(file, io.BufferedReader):
        return mapped(file, dtype, offset=file.tell())
    # Compressed values can only be read in order, so they go to the disk and not into memory.
    limits.check_unpacked(path, size)
    with tempfile.TemporaryFile() as copy:
        while copy.tell() < size and (chunk := file.read(_CHUNK)):
            copy.write(chunk)
        copy.flush()
        return mapped(copy, dtype)


def _stored(opener: Callable[[], IO[bytes]], name: str, path: Path) -> Stored:
    def load() -> NDArray[Any]:
        try:
            with opener() as file:
                return _values(file if file.tell() else _unzipped(file), path)
        except ScanError:
            raise
        except Exception as error:
            raise _unreadable(name, error) from error

    with opener() as file:
        shape, _, dtype = _header(file if file.tell() else _unzipped(file))
    return Stored(shape, dtype, load)


def _member(entry: Entry, item: zipfile.ZipInfo) -> IO[bytes]:
    file = entry.open()
    if item.compress_type == zipfile.ZIP_STORED and item.file_size > _READ_WHOLE:
        file.seek(item.header_offset + 26)
        file.seek(sum(struct.unpack("<HH", file.read(4))), io.SEEK_CUR)
        return file
    member = zipfile.ZipFile(file).open(item)  # noqa: SIM115
    weakref.finalize(member, file.close)
    return member


def arrays_in(entry: Entry, kind: Kind, path: Path) -> dict[str, Stored]:
    """By their keys, or the file's name. `path` is what the user named."""
    name = str(path) if entry.parts == (path.name,) else entry.name
    try:
        if kind in ("npy", "idx"):
            return {entry.name: _stored(entry.open, name, path)}
        with entry.open() as file:
            if kind == "pickle":
                found = arrays_in_pickle(_unzipped(file), name)
                return {key: Stored.of(array) for key, array in found.items()}
            members = [
                item for item in zipfile.ZipFile(file).infolist() if item.filename.endswith(".npy")
            ]
        return {
            item.filename[:-4]: _stored(partial(_member, entry, item), name, path)
            for item in members
        }
    except ScanError:
        raise
    except Exception as error:
        raise _unreadable(name, error) from error
