"""Pictures in a zip of a folder. Nothing is unpacked to the disk."""

import io
import zipfile
from functools import partial
from pathlib import Path

from PIL import Image

from bdscan.errors import ScanError, first_line
from bdscan.images.decode import open_picture
from bdscan.images.folder import by_class, may_be_picture
from bdscan.images.source import Opener, Source
from bdscan.support import limits

_UTF8 = 0x800


def _parts(member: zipfile.ZipInfo) -> tuple[str, ...]:
    """Many programs write UTF-8 names and do not say so."""
    name = member.filename
    if not member.flag_bits & _UTF8:
        try:
            name = name.encode("cp437").decode()
        except UnicodeError:
            name = member.filename
    return tuple(part for part in name.replace("\\", "/").split("/") if part not in ("", "."))


def _open(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Image.Image:
    with archive.open(member) as file:
        return open_picture(io.BytesIO(file.read(limits.PICTURE_PIXELS * 4)))


def holds_arrays(path: Path) -> bool:
    """What is no zip at all is also left to the reader of .npz files to name."""
    try:
        with zipfile.ZipFile(path) as archive:
            return all(name.endswith(".npy") for name in archive.namelist())
    except Exception:
        return path.suffix.lower() != ".zip"


def pictures_in(path: Path) -> list[tuple[tuple[str, ...], Opener]]:
    """Each with its folders and its name."""
    try:
        archive = zipfile.ZipFile(path)
    except Exception as error:
        raise ScanError(
            f"{path} is an archive that is cut off or damaged ({first_line(error)}). Make it again."
        ) from error
    members = [(_parts(item), item) for item in archive.infolist() if item.filename[-1:] != "/"]
    members = sorted((m for m in members if may_be_picture(m[0])), key=lambda member: member[0])
    limits.check_unpacked(path, sum(item.file_size for _, item in members))
    if any(item.flag_bits & 1 for _, item in members):
        raise ScanError(f"{path} needs a password. Unpack it, and pass the folder.")
    return [(parts, partial(_open, archive, item)) for parts, item in members]


def read_archive(path: Path) -> Source:
    return Source(
        path, dict(by_class([(parts[:-1], opener) for parts, opener in pictures_in(path)]))
    )
