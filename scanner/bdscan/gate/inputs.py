"""The files that a command reads. No output may replace them, and a scan may read no others."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from bdscan.errors import ScanError
from bdscan.images.read import files_of
from bdscan.models import formats
from bdscan.models.resolve import Fetched, fetch, members
from bdscan.settings import Settings
from bdscan.support import files

# Where the Hub, git-annex and DVC keep the files that their links lead to.
_STORES = {"blobs", "annex", ".dvc"}
_REPORTS = {".txt", ".log", ".json", ".sarif", ".xml", ".md", ".html", ".htm", ".csv"}


@dataclass(frozen=True)
class Input:
    """A file with its companions, or a folder."""

    root: Path
    members: tuple[Path, ...]
    links: tuple[Path, ...] = ()
    """Those within a model's folder."""
    is_onnx: bool = False

    @cached_property
    def digest(self) -> str:
        """Of the content and of the names within it, but not of the root's own name."""
        base = self.root if self.root.is_dir() else self.root.parent
        lines = [os.path.relpath(link, base) for link in self.links]
        for file in filter(Path.is_file, self.members):
            name = "" if file == self.root else os.path.relpath(file, base)
            lines.append(f"{files.sha256(file)} {name}")
        return hashlib.sha256(ascii(lines).encode()).hexdigest()

    def readable(self) -> list[Path]:
        paths = [*self.members, *(link for link in self.links if link.is_file())]
        return [self.root, *(path for path in paths if not self._is_private(path))]

    def _is_private(self, path: Path) -> bool:
        """A link in a model's folder must not open the wall to the likes of ~/.ssh."""
        if path not in self.links:
            return False
        target, own = path.resolve(), self.root.resolve()
        beyond = target.parts[len(Path(os.path.commonpath([target, own])).parts) :]
        hidden = beyond[:1] == ("etc",) or any(part.startswith(".") for part in beyond)
        return hidden and not target.is_relative_to(own) and not _STORES & set(beyond)


def of_model(path: Path) -> Input:
    """Of a damaged model only the file itself is known. Its scan says what is wrong."""
    found, listed = None, [path]
    with contextlib.suppress(ScanError, OSError):
        found, path = formats.identify(path)
        listed = members(found, path)
    links = sorted(item for item in path.rglob("*") if item.is_symlink()) if path.is_dir() else []
    return Input(path, tuple(listed), tuple(links), bool(found and found.name == "onnx"))


def of_images(path: Path) -> Input:
    """An earlier report may lie where a table of labels could."""
    read = (f for f in files_of(path) if f.suffix not in _REPORTS or not files.is_report(f))
    return Input(path, tuple(dict.fromkeys([*([path] if path.is_file() else []), *read])))


@dataclass(frozen=True)
class Inputs:
    fetched: Fetched
    model: Input
    images: Input | None
    labels: Input | None
    baseline: Input | None

    def __iter__(self) -> Iterator[Input]:
        return filter(None, (self.model, self.images, self.labels, self.baseline))

    def paths(self) -> list[Path]:
        return [path for item in self for path in (item.root, *item.members)]

    def local(self, settings: Settings) -> Settings:
        """`settings`, naming the labels and the baseline where they now are."""
        labels = self.labels and self.labels.root
        baseline = self.baseline and str(self.baseline.root)
        return settings.model_copy(update={"labels": labels, "baseline": baseline})


def gather(model: str, images: Input | None, settings: Settings) -> Inputs:
    """Downloads what a URI names. Nothing is converted, and no model is run."""
    fetched, baseline = fetch(model, settings), None
    if settings.baseline:
        trusted = fetch(settings.baseline, settings.model_copy(update={"revision": None}))
        baseline = of_model(trusted.path)
    labels = Input(settings.labels, (settings.labels,)) if settings.labels else None
    return Inputs(fetched, of_model(fetched.path), images, labels, baseline)
