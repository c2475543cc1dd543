"""Read zip and tar archives, and single compressed files, without trusting what they claim."""

import bz2
import gzip
import lzma
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import IO, Any

from bdscan.errors import ScanError, first_line
from bdscan.support import limits

_MOST_MEMBERS = 2_000_000
_UTF8 = 0x800
_CHUNK = 2**20
_CODECS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_DAMAGE = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError)
_ODDITIES = (NotImplementedError, ValueError, RecursionError)


@dataclass(frozen=True)
class _Member:
    name: str
    size: int
    open: Callable[[], Any] | None = None
    """None for a link or a device."""
    link: str | None = None
    """Its target, from the archive's top."""


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, *_ODDITIES) as error:
        raise ScanError(
            f"{path} is an archive that is cut off or damaged ({first_line(error)}). Download it"
            " again."
        ) from error


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(8)


def _codec(path: Path) -> Any:
    start = _start(path)
    return next((codec for mark, codec in _CODECS.items() if start.startswith(mark)), None)


def _opened(path: Path) -> Any:
    return codec.open(path) if (codec := _codec(path)) else path.open("rb")


def _is_tar(path: Path) -> bool:
    try:
        with _opened(path) as file:
            tarfile.TarInfo.frombuf(file.read(tarfile.BLOCKSIZE), "utf-8", "surrogateescape")
    except _DAMAGE:
        return False
    return True


def is_archive(path: Path) -> bool:
    """A zip, or a tar that may be compressed, whatever it is called."""
    return path.is_file() and (_start(path).startswith(b"PK\x03\x04") or _is_tar(path))


def is_compressed(path: Path) -> bool:
    return path.is_file() and _codec(path) is not None


def _zip_name(member: zipfile.ZipInfo) -> str:
    """Many programs write UTF-8 names and do not say so."""
    try:
        return member.filename.encode("utf-8" if member.flag_bits & _UTF8 else "cp437").decode()
    except UnicodeError:
        return member.filename


def _in_zip(path: Path) -> Iterator[_Member]:
    with zipfile.ZipFile(path) as archive:
        limits.check_unpacked(path, sum(item.file_size for item in archive.infolist()))
        for item in archive.infolist():
            name = _zip_name(item).replace("\\", "/")
            if item.flag_bits & 1:
                raise ScanError(f"{path} needs a password. Unpack it, and pass the folder.")
            if stat.S_ISLNK(item.external_attr >> 16):
                with archive.open(item) as file:
                    target = file.read(4096).decode(errors="replace")
                yield _Member(name, 0, link=str(PurePosixPath(name).parent / target))
            elif not name.endswith("/"):
                yield _Member(name, item.file_size, lambda item=item: archive.open(item))  # type: ignore[misc]


class _Counted:
    """A stream that ends in an error once it has given more than its archive can hold."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        self._file, self._path, self._given = file, path, 0

    def read(self, size: int) -> bytes:
        content = self._file.read(size)
        self._given += len(content)
        limits.check_unpacked(self._path, self._given)
        return content


def _in_tar(path: Path) -> Iterator[_Member]:
    with _opened(path) as file:
        stream: Any = _Counted(file, path)
        # Archives that were joined have blocks of zeros between them.
        with tarfile.open(fileobj=stream, mode="r|", ignore_zeros=True, bufsize=_CHUNK // 8) as tar:
            for item in tar:
                if item.isfile():
                    yield _Member(item.name, item.size, lambda item=item: tar.extractfile(item))  # type: ignore[misc]
                elif item.issym() or item.islnk():
                    start = PurePosixPath(item.name).parent if item.issym() else PurePosixPath()
                    yield _Member(item.name, 0, link=str(start / item.linkname))
                elif not item.isdir():
                    yield _Member(item.name, 0)


def _alone(path: Path) -> Iterator[_Member]:
    with _opened(path) as file:
        stream, size = _Counted(file, path), 0
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
    yield _Member(path.stem, size, lambda: _opened(path))


def _members(path: Path) -> Iterator[_Member]:
    total = 0
    with _reading(path):
        reader = _in_tar if _is_tar(path) else _alone if _codec(path) else _in_zip
        for count, member in enumerate(reader(path)):
            limits.check_unpacked(path, total := total + member.size)
            if count >= _MOST_MEMBERS:
                raise ScanError(f"{path} holds over {_MOST_MEMBERS:,} files. Pass a smaller one.")
            yield member


def entries(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    """Each plain file's name and content, in order. It can be read until the next is asked for."""
    for member in _members(path):
        if member.open:
            with _reading(path):
                file = member.open()
            with file:
                yield member.name, file


def _place(name: str, folder: Path, path: Path) -> Path:
    parts = PureWindowsPath(name.lstrip("/"))
    if parts.anchor or ".." in parts.parts or not parts.parts:
        raise ScanError(f"{path} would unpack {name!r} outside its folder. Do not use it.")
    target = folder.joinpath(*parts.parts)
    if target.exists():  # programs disagree on which of the two they keep
        raise ScanError(f"{path} holds {name!r} twice. Unpack it, and pass the folder.")
    target.parent.mkdir(parents=True, exist_ok=True)
    return target


def unpack(path: Path, folder: Path) -> list[str]:
    """Writes plain files only. Returns what is left out: devices, and links to no file of its."""
    links, left_out, total = [], [], 0
    for member in _members(path):
        if member.open is None:
            links.append(member)
            continue
        total += member.size
        if member.size > shutil.disk_usage(folder).free:
            raise ScanError(f"There is no room to unpack {path} in {folder}. Set TMPDIR.")
        with _reading(path):
            target = _place(member.name, folder, path)
            with member.open() as source, target.open("xb") as file:
                shutil.copyfileobj(source, file, _CHUNK)
    with _reading(path):
        for member in links:
            source = (folder / (member.link or "")).resolve()
            if source.is_relative_to(folder.resolve()) and source.is_file():
                limits.check_unpacked(path, total := total + source.stat().st_size)
                shutil.copyfile(source, _place(member.name, folder, path))
            else:
                left_out.append(member.name)
    return left_out
