"""From a path, a URI or a live model to every ONNX model in it that could be served."""

import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import onnx_ir as ir

from bdscan.errors import ScanError
from bdscan.graph.load import load
from bdscan.images.configs import declare
from bdscan.models import conversion, formats, hub, parts, registry
from bdscan.models.delivery import Delivery, Fetched, NotScanned, Part, Resolved, label
from bdscan.models.parts import members
from bdscan.settings import Settings
from bdscan.support import archives, files
from bdscan_converters.job import MOST_MODELS, NOT_CHOSEN

__all__ = [
    "Delivery",
    "Fetched",
    "NotScanned",
    "Resolved",
    "fetch",
    "locate",
    "members",
    "resolve",
    "resolve_all",
    "serialised",
]


@dataclass(frozen=True)
class _Found:
    part: Part
    file: str | None


def serialised(model: ir.Model) -> bytes:
    return bytes(ir.to_proto(model).SerializeToString())


def fetch(model: str | os.PathLike[str], settings: Settings) -> Fetched:
    """The model on this machine. Only this reaches the network, and only for a URI."""
    if isinstance(model, Fetched):
        return model
    if hub.is_uri(model):
        return hub.fetch(str(model), settings)
    path = registry.fetch(str(model)) if registry.is_uri(model) else Path(model)
    return Fetched(str(model), path, hub.commit_of(path))


def locate(model: str | os.PathLike[str], settings: Settings) -> tuple[formats.Format, Path]:
    return formats.identify(fetch(model, settings).path)


def _joined(*names: str | None) -> str | None:
    return "/".join(name for name in names if name and name != ".") or None


def _find(
    path: Path, scratch: Path, settings: Settings, within: str | None = None, depth: int = 0
) -> Iterator[_Found | NotScanned]:
    """Archives are unpacked into `scratch`."""
    found, path = formats.identify(path)
    if found.name == "archive":
        if depth >= formats.NESTING:
            raise ScanError(f"{path.name} lies too deep in other archives. Unpack them first.")
        folder = Path(tempfile.mkdtemp(dir=scratch))
        for name in archives.unpack(path, folder):
            reason = "It is a device, or a link to no file of the archive. Ask for the file itself."
            yield NotScanned(reason, _joined(within, name), could_be_served=True)
        yield from _find(folder, scratch, settings, within, depth + 1)
        return
    for item in parts.parts_of(found, path, arch=bool(settings.arch)):
        if isinstance(item, NotScanned):
            yield replace(item, file=_joined(within, item.file))
            continue
        file = _joined(within, item.place.relative_to(path).as_posix())
        if item.format.name != "archive":
            yield _Found(item, file)
            continue
        try:
            yield from _find(item.path, scratch, settings, file, depth)
        except ScanError as error:
            yield NotScanned(str(error), file, could_be_served=True)


def _narrowed(
    found: list[_Found], settings: Settings
) -> tuple[list[_Found], list[NotScanned], Settings]:
    """--weights may name a file, a set of weights, or both as `file:set`."""
    for item in found if settings.weights else []:
        name = f"{settings.weights}:".removeprefix("./")
        if item.file and name.startswith(f"{item.file}:"):
            rest = {"weights": name[len(item.file) + 1 : -1] or None}
            others = [NotScanned(NOT_CHOSEN, other.file) for other in found if other is not item]
            return [item], others, settings.model_copy(update=rest)
    return found, [], settings


def _open(part: Part, settings: Settings, likely_size: int | None) -> list[Resolved | NotScanned]:
    if part.format.problem:
        raise ScanError(f"{part.path} {part.format.problem}")
    if not part.place.exists():
        raise ScanError(f"{part.place} is missing. Download the model again.")
    own = parts.own_files(part)
    digest = files.digest(own, part.path)
    if not part.format.converter:
        if settings.weights:
            return [NotScanned(NOT_CHOSEN)]
        model = load(part.path)
        declare(model.metadata_props, parts.configs_of(part))
        return [Resolved(model, "", part.format.name, digest)]
    return conversion.convert(part, own, digest, settings, likely_size)


def _opened(
    found: list[_Found], settings: Settings, likely_size: int | None
) -> Iterator[Resolved | NotScanned]:
    """Copies of one model are scanned once."""
    seen: dict[tuple[object, ...], Resolved] = {}
    for item in found:
        part = item.part
        try:
            opened = _open(part, settings, likely_size)
        except ScanError as error:
            if item.file is None:
                raise
            opened = [NotScanned(str(error), could_be_served=True)]
        for model in opened:
            model = replace(model, file=item.file)
            if isinstance(model, NotScanned):
                yield model
                continue
            configs = [files.sha256(config) for config in parts.configs_of(part)]
            first = seen.setdefault((model.sha256, model.doubts, part.doubts, *configs), model)
            if first is not model:
                same = f"It is the same model as {label(first) or 'the one that was scanned'}."
                yield NotScanned(same, model.file, model.weights)
            else:
                digest = files.digest(parts.own_files(part), part.path)
                yield replace(model, sha256=digest, doubts=model.doubts + part.doubts)


def _nothing_to_scan(name: str, left: list[NotScanned], settings: Settings) -> ScanError:
    if failed := next((item for item in left if item.could_be_served), None):
        return ScanError(": ".join(filter(None, (label(failed), failed.reason))))
    if settings.weights and any(item.reason == NOT_CHOSEN for item in left):
        choices = ", ".join(label(item) for item in left if item.reason == NOT_CHOSEN)
        step = f"Choose from {choices}." if choices else "It has only one set: leave --weights out."
        return ScanError(f"{name} holds no weights called {settings.weights!r}. {step}")
    if left and left[0].file is None:
        return ScanError(left[0].reason)
    return ScanError(f"{name} holds no model that bdscan knows. Name the model's own file.")


def _delivery(
    fetched: Fetched, scratch: Path, settings: Settings, likely_size: int | None
) -> Delivery:
    items = list(_find(fetched.path, scratch, settings))
    if fetched.files is not None:
        items = [item for item in items if item.file is None or _is_among(item.file, fetched.files)]
    found, others, narrowed = _narrowed([i for i in items if isinstance(i, _Found)], settings)
    if len(found) > MOST_MODELS:
        raise ScanError(
            f"{fetched} holds {len(found)} model files. Name one, as in --weights {found[0].file},"
            " or scan a folder of them with `bdscan audit`."
        )
    opened = list(_opened(found, narrowed, likely_size))
    left = [item for item in (*opened, *items) if isinstance(item, NotScanned)]
    left += [*others, *fetched.not_fetched]
    models = [item for item in opened if isinstance(item, Resolved)]
    if not models:
        raise _nothing_to_scan(fetched.name, left, settings)
    if formats.identify(fetched.path)[0].name == "archive":
        digest = files.sha256(fetched.path)
        models = [replace(model, sha256=digest) for model in models]
    return Delivery([replace(m, name=fetched.name, commit=fetched.commit) for m in models], left)


def _is_among(file: str, names: frozenset[str]) -> bool:
    """A folder is if it holds one of them, and so is what an archive among them holds."""
    return any(f"{n}/".startswith(f"{file}/") or file.startswith(f"{n}/") for n in names)


def resolve_all(model: object, settings: Settings, likely_size: int | None = None) -> Delivery:
    """`likely_size` is the side of the user's images, for a file that does not fix one."""
    if isinstance(model, Resolved):
        return Delivery([model], [])
    if not isinstance(model, str | os.PathLike):
        return Delivery([conversion.live(model, settings, likely_size)], [])
    fetched = fetch(model, settings)
    with tempfile.TemporaryDirectory() as scratch:

        def plain(text: str) -> str:
            """Without the folders that archives were unpacked in."""
            for folder in Path(scratch).iterdir():
                text = text.replace(f"{folder}{os.sep}", "")
            return text

        try:
            delivery = _delivery(fetched, Path(scratch), settings, likely_size)
        except ScanError as error:
            raise ScanError(plain(str(error))) from error.__cause__
        left = [replace(item, reason=plain(item.reason)) for item in delivery.not_scanned]
    return replace(delivery, not_scanned=left)


def resolve(
    model: object, settings: Settings, likely_size: int | None = None, *, choose: bool = True
) -> Resolved:
    """The model that --weights names. Of several, the likeliest, or without `choose` an error."""
    delivery = resolve_all(model, settings, likely_size)
    rivals: list[Resolved | NotScanned] = list(delivery.models)
    if not settings.weights:
        rivals += [item for item in delivery.not_scanned if item.could_be_served]
    if len(rivals) > 1 and not choose:
        raise ScanError(
            f"{model} holds several models: {', '.join(map(label, rivals))}. Name one with"
            " --weights."
        )
    return delivery.models[0]
