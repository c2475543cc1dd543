"""Sort every file under some paths into models and the rest, by content."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

from bdscan.audit import folder
from bdscan.gate.inputs import of_model
from bdscan.models import formats, signatures

NO_MODEL = "Its content is that of no model."
# `recognise` knows the commoner endings. A file that has one and is of no format is damaged.
_MORE_ENDINGS = {".hdf5", ".pdiparams", ".msgpack", ".pkl", ".pickle", ".joblib"}
_HISTORY = {".git", ".hg", ".svn"}


def _is_damaged(path: Path) -> bool:
    if path.suffix.lower() not in _MORE_ENDINGS or path.name.startswith("._"):
        return False
    with contextlib.suppress(Exception):
        return not path.is_file() or signatures.name_of(path) is None
    return True


class Walk:
    def __init__(self, images: Iterable[Path], output: Path) -> None:
        self.models: list[Path] = []
        self.skipped: dict[Path, str] = {}
        self.unreadable: dict[Path, str] = {}
        self._images, self._output = {path.resolve() for path in images}, output
        self._folders: dict[Path, Path] = {}
        self._parts: set[Path] = set()
        self._weights: set[Path] = set()
        self._whole: set[Path] = set()

    def _file(self, path: Path, *, in_images: bool) -> None:
        if path in self._parts:
            return
        if (found := formats.recognise(path)) or _is_damaged(path):
            self.models.append(path)
            # Weights can look like anything. But a whole model cannot hide by posing as them.
            self._whole.update([path] if found and found.name == "onnx" else [])
            model = of_model(path)
            self._weights.update(file for file in model.members if file != model.root)
        elif not path.is_file():
            self.skipped[path] = "It is a device, a pipe or a link to nothing."
        elif path.resolve() in self._images:
            self.skipped[path] = "It holds the clean images."
        elif not in_images and not folder.is_own(path, self._output):
            self.skipped[path] = NO_MODEL

    def _reason_to_pass(self, path: Path) -> str | None:
        if (first := self._folders.setdefault(path.resolve(), path)) != path:
            return f"It is the same folder as {first}."  # links can lead in a circle
        if path.name in _HISTORY:
            return "It is a repository's history, and was not opened."
        if path.name.startswith(".") and (path / "pyvenv.cfg").is_file():
            return "It is a Python environment, and was not opened."
        return None

    def visit(self, path: Path, *, in_images: bool = False, in_model: bool = False) -> None:
        try:
            if not path.is_dir():
                return self._file(path, in_images=in_images)
            if reason := self._reason_to_pass(path):
                self.skipped[path] = reason
                return
            if not in_model and formats.recognise(path):
                self.models.append(path)
                self._parts.update(of_model(path).members)
                in_model = True
            if path.resolve() in self._images:
                self.skipped[path], in_images = "It holds the clean images.", True
            for item in sorted(path.iterdir()):
                self.visit(item, in_images=in_images, in_model=in_model)
        except OSError as error:
            self.unreadable[path] = f"Cannot read {path}: {error.strerror}. Check its permissions."

    def finish(self) -> None:
        """Leave out the files that have turned out to be parts of a model."""
        parts = self._weights - self._whole
        self.models = [path for path in dict.fromkeys(self.models) if path not in parts]
        self.skipped = {
            path: why for path, why in self.skipped.items() if path not in self._weights
        }
