"""Read, hash and write files. A reader sees the old content or the new, never a part."""

import codecs
import contextlib
import hashlib
import os
import re
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path

import platformdirs

from bdscan.errors import ScanError
from bdscan.support import limits

# Every format names the tool, outside any path, or starts in its own way.
_REPORT = re.compile(
    rb"(?<![\w/\\.-])bdscan(?![/\\-])"
    rb'|\A(\W*(CLEAN|BACKDOORED|INCONCLUSIVE|ERROR)\b|Verdict +p-value|"model","verdict",)'
)
_DESCRIPTORS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, what: str) -> str:
    """A file that a person saved, with plain line ends. A code page is never guessed."""
    try:
        with path.open("rb") as file:
            content = file.read(limits.TEXT_BYTES + 1)
    except OSError as error:
        raise ScanError(f"Cannot read {what} {path}: {error.strerror}. Check the path.") from error
    if len(content) > limits.TEXT_BYTES:
        raise ScanError(f"{path} is too large to be {what}. Check the path.")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ScanError(f"Line {line} of {path} is not UTF-8. Save the file as UTF-8.") from error
    if "\0" in text:
        raise ScanError(f"{path} is not UTF-8 text. Save the file as UTF-8.")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def beside(file: Path, name: str) -> Path:
    """The path that `name` means in `file`. One that was saved on Windows has backslashes."""
    own, turned = (file.parent / os.path.expanduser(n) for n in (name, name.replace("\\", "/")))  # noqa: PTH111
    return own if os.path.exists(own) else turned  # noqa: PTH110


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(members: Sequence[Path], root: Path) -> str:
    """The SHA-256 of one file. For several, that of what `sha256sum` prints for them in `root`."""
    if list(members) == [root]:
        return sha256(root)
    folder = root if root.is_dir() else root.parent
    lines = "".join(f"{sha256(file)}  {file.relative_to(folder).as_posix()}\n" for file in members)
    return hashlib.sha256(os.fsencode(lines)).hexdigest()


def cache_folder() -> Path:
    return Path(os.environ.get("BDSCAN_CACHE_DIR") or platformdirs.user_cache_dir("bdscan"))


def _scratch(folder: Path) -> Path:
    return folder / f".bdscan-{uuid.uuid4().hex}.tmp"


def _is_stream(path: Path) -> bool:
    """True for /dev/null, a pipe and the like, which a rename would destroy."""
    special = path.exists() and not path.is_file() and not path.is_dir()
    return special or path.as_posix().startswith(_DESCRIPTORS)


def _unwritable(path: Path, error: OSError) -> ScanError:
    return ScanError(f"Cannot write {path}: {error.strerror}. Free space or choose another path.")


def write(path: Path, content: bytes | Iterable[bytes]) -> None:
    parts = [content] if isinstance(content, bytes) else content
    target = path.resolve()
    scratch = _scratch(target.parent)
    try:
        if _is_stream(path):
            path.write_bytes(b"".join(parts))
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("xb") as file:
                file.writelines(parts)
                file.flush()
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from error


def check_folder(folder: Path) -> None:
    """Fail now, and not after a long scan, if files cannot be made in `folder`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        scratch = _scratch(folder)
        scratch.touch(exist_ok=False)
        scratch.unlink()
    except OSError as error:
        raise _unwritable(folder, error) from error


def is_report(path: Path) -> bool:
    """Whether it looks like something that an earlier run wrote."""
    if _is_stream(path) or path.suffix == ".toml":
        return False
    with contextlib.suppress(OSError), path.open("rb") as file:
        head = file.read(1 << 20)
        return b"\0" not in head and bool(_REPORT.search(head))
    return False


def forget_report(path: Path) -> None:
    """Remove an earlier report, which would pass for this run's if this run wrote none."""
    try:
        if is_report(path):
            path.resolve().unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from error


def _is_part_of(path: Path, item: Path) -> bool:
    """In an input folder, only an earlier report may be replaced."""
    if item.is_dir():
        inside = path.resolve().is_relative_to(item.resolve())
        return inside and path.stat().st_size > 0 and not is_report(path)
    return item.exists() and path.samefile(item)


def is_input(path: Path, inputs: Iterable[Path]) -> bool:
    return not _is_stream(path) and path.exists() and any(_is_part_of(path, i) for i in inputs)


def check_output(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Fail now if `path` cannot be written, or is one of the inputs."""
    if path.is_dir():
        raise ScanError(f"{path} is a folder. Name a file for the output.")
    if is_input(path, inputs):
        raise ScanError(f"{path} is an input and would be overwritten. Choose another path.")
    if not _is_stream(path):
        check_folder(path.parent)
