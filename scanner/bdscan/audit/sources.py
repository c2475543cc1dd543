"""The models of an audit, from a folder, a glob or a manifest."""

import glob
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from bdscan.audit import manifest
from bdscan.errors import ScanError
from bdscan.models import formats
from bdscan.settings import Settings, explained
from bdscan.support import files

_MANIFESTS = (".csv", ".tsv", ".json", ".toml", ".txt")
# A file with one of these endings gets a row even if it is damaged.
_MODELS = {".onnx", ".pt", ".pt2", ".pth", ".ckpt", ".safetensors", ".h5", ".hdf5", ".keras"}
_MODELS |= {".tflite", ".pb", ".pdiparams", ".msgpack", ".skops", ".pkl", ".pickle", ".joblib"}


@dataclass(frozen=True)
class Entry:
    model: str
    images: Path
    settings: Settings


def _is_model(path: Path) -> bool:
    if path.suffix.lower() in _MODELS and not path.is_dir():
        return True
    return formats.recognise(path) is not None


def _models_in(path: Path, left_out: set[Path], skipped: list[Path]) -> Iterator[Path]:
    if (real := path.resolve()) in left_out:
        return
    if _is_model(path):
        yield path
    elif path.is_dir():
        left_out.add(real)  # links can lead in a circle
        for item in sorted(path.iterdir()):
            if not item.name.startswith("."):
                yield from _models_in(item, left_out, skipped)
    else:
        skipped.append(path)


def _from_manifest(path: Path, images: Path | None, settings: Settings) -> Iterator[Entry]:
    for number, row in enumerate(manifest.read(path), 1):
        model = row.pop("model")
        own = files.beside(path, row.pop("images")) if "images" in row else images
        if own is None:
            raise ScanError(f"Row {number} of {path} has no images. Add them, or pass --images.")
        row |= {"labels": files.beside(path, row["labels"])} if "labels" in row else {}
        try:
            chosen = Settings(**settings.model_dump() | row)
        except ValidationError as error:
            name, rest = explained(error, row)
            raise ScanError(f"`{name}` in row {number} of {path} {rest}") from error
        is_uri = re.match(r"hf://|models:/|runs:/", model)
        yield Entry(model if is_uri else str(files.beside(path, model)), own, chosen)


def _from_paths(source: str, images: Path | None, settings: Settings, output: Path) -> list[Entry]:
    matches = [source] if Path(source).exists() else sorted(glob.glob(source, recursive=True))  # noqa: PTH207
    if not matches:
        raise ScanError(f"There is no {source}. Name a folder, a glob or a manifest.")
    if images is None:
        raise ScanError("These models need clean images. Pass --images, or use a manifest.")
    if not images.exists():
        raise ScanError(f"There is no {images}. Give --images a folder of images or an .npz.")
    skipped: list[Path] = []
    left_out = {images.resolve(), (output / "results").resolve(), (output / "reports").resolve()}
    models = [m for match in matches for m in _models_in(Path(match), left_out, skipped)]
    if skipped:
        some = ", ".join(map(str, skipped[:3]))
        logging.getLogger("bdscan").warning("%d file(s) are no models: %s.", len(skipped), some)
    return [Entry(str(model), images, settings) for model in models]


def entries(source: str, images: Path | None, settings: Settings, output: Path) -> list[Entry]:
    """Without `images`, a folder stands for the manifest in it."""
    path = Path(source)
    if path.is_dir() and images is None:
        inside = [path / f"manifest{ending}" for ending in _MANIFESTS]
        path = next((file for file in inside if file.is_file()), path)
    if path.is_file() and path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ScanError(f"{path} is a workbook. Save its sheet as CSV.")
    if path.is_file() and path.suffix.lower() in _MANIFESTS:
        found = list(_from_manifest(path, images, settings))
    else:
        found = _from_paths(source, images, settings, output)
    if not found:
        raise ScanError(f"{source} holds no model. Name a folder, a glob or a manifest of models.")
    return list(dict.fromkeys(found))
