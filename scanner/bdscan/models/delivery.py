"""What a file, a folder or a URI turns out to hold."""

from dataclasses import dataclass
from pathlib import Path

import onnx_ir as ir

from bdscan.models.formats import Format


@dataclass(frozen=True)
class Resolved:
    model: ir.Model
    name: str
    format: str
    sha256: str
    file: str | None = None
    """Within a folder or an archive."""
    weights: str | None = None
    commit: str | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """Reasons why it may not be the model that will run. With any, it is never clean."""


@dataclass(frozen=True)
class NotScanned:
    reason: str
    file: str | None = None
    weights: str | None = None
    could_be_served: bool = False
    """True if it could not be opened, and False if it is ruled out."""


@dataclass(frozen=True)
class Delivery:
    models: list[Resolved]
    """All that could be served, the likeliest first. Never empty."""
    not_scanned: list[NotScanned]


@dataclass(frozen=True)
class Part:
    """One model on the disk, not yet opened."""

    format: Format
    path: Path
    entry: str = ""
    """Which weights of a Hugging Face folder, or which function of a SavedModel."""
    doubts: tuple[str, ...] = ()

    @property
    def place(self) -> Path:
        """What the report calls it."""
        return self.path / self.entry if self.format.name == "huggingface" else self.path


@dataclass(frozen=True)
class Fetched:
    """A model on this machine. It prints as what the user named, and opens as where it now is."""

    name: str
    path: Path
    commit: str | None = None
    files: frozenset[str] | None = None
    """Those that belong to it, where its folder also holds what others have fetched."""
    not_fetched: tuple[NotScanned, ...] = ()

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return self.name


def label(item: Resolved | NotScanned) -> str:
    """What to pass to --weights."""
    return ":".join(filter(None, (item.file, item.weights)))
