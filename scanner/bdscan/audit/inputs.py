"""The files behind an entry, and the key under which its result is kept."""

import hashlib
import threading
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

from bdscan.audit.sources import Entry
from bdscan.errors import ScanError
from bdscan.images.folder import picture_files
from bdscan.models.resolve import locate, members
from bdscan.support import files

_NOT_IN_THE_KEY = {"threads", "convert_timeout", "labels"}


@dataclass(frozen=True)
class Input:
    """A file with its companions, or a folder."""

    root: Path
    members: tuple[Path, ...]
    digest: str

    @classmethod
    def of(cls, root: Path, found: list[Path]) -> "Input":
        return cls(root, tuple(found), files.digest(found, root))


@dataclass(frozen=True)
class Inputs:
    model: Input
    images: Input
    labels: Input | None
    key: str


@cache
def build() -> str:
    """The version, and a digest of what can change a verdict within one."""
    home = Path(files.__file__).parents[1]
    code = sorted([*home.rglob("*.py"), *home.rglob("*.json")])
    return f"{version('bdscan')}+{files.digest(code, home)[:12]}"


class Survey:
    """Reads images that many models share only once."""

    def __init__(self) -> None:
        self._known: dict[Path, Input] = {}
        self._lock = threading.Lock()

    def _shared(self, path: Path) -> Input:
        with self._lock:
            if path not in self._known:
                if not (path.is_dir() or path.is_file()):
                    raise ScanError(f"There is no {path}. Check the path.")
                found = list(picture_files(path)) if path.is_dir() else [path]
                self._known[path] = Input.of(path, found)
            return self._known[path]

    def inputs(self, entry: Entry) -> Inputs:
        settings = entry.settings
        found, path = locate(entry.model, settings)
        model, images = Input.of(path, members(found, path)), self._shared(entry.images)
        labels = self._shared(settings.labels) if settings.labels else None
        asked = settings.model_dump_json(exclude=_NOT_IN_THE_KEY)
        key = f"{build()} {model.digest} {images.digest} {labels and labels.digest} {asked}"
        return Inputs(model, images, labels, hashlib.sha256(key.encode()).hexdigest())
