"""The files behind an entry, and the key under which its result is kept."""

import hashlib
import threading
from functools import cache
from importlib.metadata import version
from pathlib import Path

from bdscan.audit.sources import Entry
from bdscan.errors import ScanError
from bdscan.gate.inputs import Input, Inputs, gather, of_images
from bdscan.support import files

_NOT_IN_THE_KEY = {"threads", "convert_timeout", "labels", "baseline"}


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

    def _images(self, path: Path) -> Input:
        with self._lock:
            if path not in self._known:
                self._known[path] = of_images(path)
                _ = self._known[path].digest
            return self._known[path]

    def inputs(self, entry: Entry) -> tuple[Inputs, str]:
        """And their key."""
        settings = entry.settings
        for path in filter(None, (entry.images, settings.labels)):
            if not (path.is_dir() or path.is_file()):
                raise ScanError(f"There is no {path}. Check the path.")
        inputs = gather(entry.model, self._images(entry.images) if entry.images else None, settings)
        parts = (inputs.model, inputs.images, inputs.labels, inputs.baseline)
        asked = settings.model_dump_json(exclude=_NOT_IN_THE_KEY)
        key = (
            f"{build()} {[part and part.digest for part in parts]} {inputs.fetched.commit} {asked}"
        )
        return inputs, hashlib.sha256(key.encode()).hexdigest()
