"""The models of an audit, from folders, files, globs and manifests, and all that is left out."""

import glob
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from pydantic import ValidationError

from bdscan.audit import manifest
from bdscan.audit.walk import NO_MODEL, Walk
from bdscan.errors import ScanError
from bdscan.gate.configuration import Configuration, is_own_code, is_uri, model_beside
from bdscan.gate.inputs import of_model
from bdscan.gate.origin import Place, origin_of
from bdscan.models import formats
from bdscan.report.model import SettingsOrigin, Skipped
from bdscan.settings import Settings, explained
from bdscan.support import files

_WORKBOOKS = (".xlsx", ".xls", ".ods")


@dataclass(frozen=True)
class Entry:
    model: str
    images: Path | None
    settings: Settings
    problem: str = ""
    """Why it cannot be scanned. It gets a row all the same."""
    origin: SettingsOrigin | None = field(default=None, compare=False, repr=False)


@dataclass
class Listing:
    entries: list[Entry] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    manifests: list[Path] = field(default_factory=list)
    withheld: int = 0
    """How many models a manifest that was found, and not named, keeps from being scanned."""


def _is_text(path: Path) -> bool:
    """Whether it may be a manifest. A model can have any name."""
    return (
        path.suffix.lower() in manifest.ENDINGS and path.is_file() and not formats.recognise(path)
    )


class _Lister:
    def __init__(self, images: Path | None, chosen: Configuration, output: Path) -> None:
        self._images, self._chosen, self._output = images, chosen, output
        self._origin = chosen.origin()
        self.listing = Listing()
        self._walk = Walk(filter(None, [images]), output)
        self._beside: list[tuple[Path, bool]] = []

    def _add(self, model: str, problem: str = "") -> None:
        entry = Entry(model, self._images, self._chosen.settings, problem, self._origin)
        self.listing.entries.append(entry)

    def _skip(self, path: Path | str, reason: str) -> None:
        self.listing.skipped.append(Skipped(path=str(path), reason=reason))

    def _entry(self, model: str, row: manifest.Row, place: Place) -> Entry:
        path, chosen, values = Path(place.name), self._chosen, dict(row.values)
        values |= {k: files.beside(path, values[k]) for k in ("images", "labels") if k in values}
        values |= {k: model_beside(path, values[k]) for k in ("baseline",) if k in values}
        places = {**chosen.places, **dict.fromkeys(values, place)}
        images = values.pop("images", self._images)
        try:
            settings = Settings(**chosen.settings.model_dump() | values)
        except ValidationError as error:
            name, rest = explained(error, values)
            raise ScanError(f"`{name}` in {row.where} {rest}") from error
        if place.found and is_own_code(values.get("arch")) and not settings.trust_code:
            raise ScanError(
                f"`arch` in {row.where} names a module, whose code would run. If the manifest is"
                " yours, name it in place of its folder, or add --trust-code."
            )
        known = dict(settings) | dict(chosen.policy) | {"images": images}
        origin = origin_of(known, places, chosen.file or (place if place.found else None))
        return Entry(model, images, settings, origin=origin)

    def _manifest(self, path: Path, rows: list[manifest.Row], *, found: bool) -> None:
        self.listing.manifests.append(path)
        for row in rows:
            named = row.model and "\0" not in row.model and model_beside(path, row.model)
            model, place = named or row.where, Place(str(path), is_file=True, found=found)
            try:
                if row.is_comment:
                    self._skip(model, row.problem)
                elif row.problem:
                    self._add(model, row.problem)
                else:
                    self.listing.entries.append(self._entry(model, row, place))
            except ScanError as error:
                self._add(model, str(error))
        if path.stem.lower() == "manifest":
            self._beside.append((path, found))

    def _text(self, path: Path, *, found: bool, alone: bool) -> None:
        try:
            self._manifest(path, manifest.read(path), found=found)
        except ScanError as error:
            if alone:
                raise
            if not found or path.stem.lower() == "manifest":
                self._manifest(path, [manifest.Row(path.name, "", {}, str(error))], found=found)
            else:
                self._skip(path, f"It is no model, and no manifest: {error}")

    def source(self, name: str, *, named: bool, alone: bool) -> None:
        """`named` is whether a manifest here is one that the user chose."""
        path = Path(name)
        if is_uri(name):
            self._add(name)
        elif not os.path.lexists(path):
            for match in (matches := sorted(glob.glob(name, recursive=True))):  # noqa: PTH207
                self._walk.visit(Path(match))
            if not matches:
                problem = f"There is no {name}. Name a folder, a glob or a manifest."
                if alone:
                    raise ScanError(problem)
                self._add(name, problem)
        elif alone and path.suffix.lower() in _WORKBOOKS:
            raise ScanError(f"{path} is a workbook. Save its sheet as CSV.")
        elif _is_text(path):
            self._text(path, found=not named, alone=alone)
        elif not self._images and (
            own := [f for end in manifest.ENDINGS if _is_text(f := path / f"manifest{end}")]
        ):
            self._text(own[0], found=True, alone=False)
        else:
            self._walk.visit(path)

    def _unlisted(self, path: Path, *, found: bool) -> None:
        """Beside a manifest that the user named, only its own folder is looked at, for models."""
        entries = [entry for entry in self.listing.entries if not is_uri(entry.model)]
        roots = {os.path.realpath(entry.model) for entry in entries} | {os.path.realpath(path)}
        walk = Walk({entry.images for entry in entries if entry.images}, self._output)
        for item in [path.parent] if found else filter(Path.is_file, sorted(path.parent.iterdir())):
            walk.visit(item)
        walk.finish()
        folders = (Path(entry.model) for entry in entries if os.path.isdir(entry.model))  # noqa: PTH112
        roots |= {os.path.realpath(file) for item in folders for file in of_model(item).members}
        for model in (model for model in walk.models if os.path.realpath(model) not in roots):
            # A manifest may name a model's folder by the file in it, as with saved_model.pb.
            inside = (
                [file for file in of_model(model).members if formats.recognise(file)]
                if model.is_dir()
                else []
            )
            if not inside or not {os.path.realpath(file) for file in inside} <= roots:
                self._skip(model, f"It is a model that {path} does not list. Audit it by name.")
                self.listing.withheld += found
        for item, reason in (walk.skipped | walk.unreadable).items() if found else ():
            if os.path.realpath(item) not in roots:
                self._skip(item, reason)

    def finish(self) -> Listing:
        self._walk.finish()
        for model in self._walk.models:
            self._add(str(model))
        for path, problem in self._walk.unreadable.items():
            self._add(str(path), problem)
        for path, reason in self._walk.skipped.items():
            unread = reason == NO_MODEL and path.stem == "manifest" and _is_text(path)
            self._skip(path, "It is a manifest. Name it to have it read." if unread else reason)
        for path, found in self._beside:
            self._unlisted(path, found=found)
        self.listing.entries = list(dict.fromkeys(self.listing.entries))
        self.listing.skipped = list(dict.fromkeys(self.listing.skipped))
        return self.listing


def listed(
    sources: Sequence[str], images: Path | None, chosen: Configuration, output: Path
) -> Listing:
    """Without `images`, a folder stands for the manifest in it."""
    lister = _Lister(images, chosen, output)
    # Among other files, a manifest may be there only because the shell expanded `vendor/*`.
    named = all(Path(name).suffix.lower() in manifest.ENDINGS for name in sources)
    for name in dict.fromkeys(sources):
        lister.source(name, named=named, alone=len(sources) == 1)
    listing = lister.finish()
    if not listing.entries:
        left = "".join(f" {item.path}: {item.reason}" for item in listing.skipped[:3])
        raise ScanError(
            f"{', '.join(sources)} holds no model.{left} Name a folder, a glob or a manifest of"
            " models."
        )
    log = logging.getLogger("bdscan")
    for problem in list(dict.fromkeys(e.problem for e in listing.entries if e.problem))[:10]:
        log.warning("%s", problem)
    if listing.withheld:
        log.warning(
            "%d model(s) beside the manifest are not in it, and not scanned.", listing.withheld
        )
    return listing
