"""The models in a folder, and the files that each is made of."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from bdscan.errors import ScanError
from bdscan.graph.load import files_of
from bdscan.images.configs import NAMES as CONFIGS
from bdscan.models import formats, mlmodel
from bdscan.models.delivery import NotScanned, Part
from bdscan.models.formats import FORMATS, Format

_TOOLS_OWN = {".git", ".cache", "__MACOSX"}
# As transformers and timm prefer them.
_HUB_ORDER = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin")
_OTHER_FRAMEWORKS = {"tf_model.h5": "keras", "flax_model.msgpack": "flax"}
_INDEX = ".index.json"


def _files_in(folder: Path) -> list[Path]:
    return sorted(f for f in folder.rglob("*") if f.is_file() and not f.name.startswith("."))


def _shards(index: Path) -> list[Path]:
    listed = formats.config_in(index).get("weight_map")
    names = sorted(set(map(str, listed.values()))) if isinstance(listed, dict) else []
    if not names or any(Path(n).name != n or not (index.parent / n).is_file() for n in names):
        raise ScanError(f"{index} lists weights that are not beside it. Download them again.")
    return [index.parent / name for name in names]


def own_files(part: Part) -> list[Path]:
    """Those that its hash covers."""
    path, name = part.path, part.format.name
    if name == "huggingface":
        shards = _shards(part.place) if part.entry.endswith(_INDEX) else []
        configs = [path / config for config in CONFIGS if (path / config).is_file()]
        has_code = any("auto_map" in formats.config_in(config) for config in configs)
        return sorted([part.place, *shards, *configs, *(path.glob("*.py") if has_code else [])])
    if name == "paddle":
        return [path, path.with_suffix(".pdiparams")]
    if path.is_dir():
        return _files_in(path)
    return files_of(path) if name == "onnx" else [path]


def configs_of(part: Part) -> list[Path]:
    """Those that may say what images it takes. The Hub keeps exports in a folder below them."""
    folder = part.path if part.path.is_dir() else part.path.parent
    for place in (folder, *([folder / ".."] if folder.absolute().name == "onnx" else [])):
        if found := [place / name for name in CONFIGS if (place / name).is_file()]:
            return found
    return []


def _hub_weights(folder: Path) -> list[Part]:
    indexes = [*folder.glob(f"*.safetensors{_INDEX}"), *folder.glob(f"*.bin{_INDEX}")]
    taken = {folder / "adapter_model.safetensors"}
    for index in indexes:
        with contextlib.suppress(ScanError):
            taken.update(_shards(index))
    whole = {*folder.glob("*.safetensors"), *folder.glob("pytorch_model*.bin")} - taken
    order = [formats.config_in(folder / "config.json").get("transformers_weights"), *_HUB_ORDER]
    names = sorted(file.name for file in (*whole, *indexes))
    names.sort(key=lambda name: order.index(name) if name in order else len(order))
    return [Part(FORMATS["huggingface"], folder, name) for name in names]


def _claimed(parts: list[Part]) -> set[Path]:
    claimed = set()
    for part in parts:
        with contextlib.suppress(ScanError, OSError):  # its own scan says what is wrong
            claimed.update(own_files(part))
    return claimed


def _name(path: Path, root: Path) -> str:
    return path.relative_to(root).as_posix()


def _loose(folder: Path, root: Path, skipped: set[Path]) -> Iterator[Part | NotScanned]:
    """The models among a folder's own files."""
    files = [f for f in sorted(folder.iterdir()) if not f.is_dir() and f not in skipped]
    parts = [Part(found, file) for file in files if (found := formats.recognise(file))]
    data = {file for part in parts for file in _claimed([part]) if file != part.path}
    for part in parts:
        twin = _OTHER_FRAMEWORKS.get(part.path.name) == part.format.name
        if twin and formats.identify(folder)[0].name == "huggingface":
            reason = "It holds weights for TensorFlow or Flax, which transformers no longer loads."
            yield NotScanned(reason, _name(part.path, root))
        # Weights can look like anything. But a whole model cannot hide by posing as them.
        elif part.path not in data or part.format.name == "onnx":
            yield part


def _mlflow(folder: Path, root: Path) -> Iterator[Part | NotScanned]:
    served, unknown = mlmodel.served(folder)
    parts: list[Part] = []
    for part in served:
        inside = _walk(part.path, root) if part.format.name in ("folder", "huggingface") else [part]
        parts += [replace(p, doubts=part.doubts) for p in inside if isinstance(p, Part)]
    yield from parts
    yield from (NotScanned(why, _name(folder / "MLmodel", root), None, True) for why in unknown)
    for item in _walk(folder, root, mlflow=False):
        if isinstance(item, NotScanned):
            yield item
        elif all(item.place != part.place for part in parts):
            ruled_out = NotScanned("No flavour in MLmodel loads it.", _name(item.place, root))
            yield item if unknown else ruled_out


def _walk(folder: Path, root: Path, *, mlflow: bool = True) -> Iterator[Part | NotScanned]:
    found = formats.identify(folder)[0]
    if found.name == "mlflow" and mlflow:
        yield from _mlflow(folder, root)
        return
    skipped: set[Path] = set()
    if found.name == "huggingface":
        yield from (weights := _hub_weights(folder))
        skipped = _claimed(weights)
    elif found.converter:
        yield Part(found, folder)
        if found.name == "flax":  # Orbax's own files look like archives
            return
        skipped = {folder / name for name in ("saved_model.pb", "model.weights.h5")}
    yield from _loose(folder, root, skipped)
    for inner in sorted(folder.iterdir()):
        if not inner.is_dir() or inner.name in _TOOLS_OWN:
            continue
        if not inner.is_symlink():
            yield from _walk(inner, root)
        elif not inner.resolve().is_relative_to(root.resolve()):
            reason = "It is a link to a folder elsewhere. Scan that folder by itself."
            yield NotScanned(reason, _name(inner, root), could_be_served=True)


def parts_of(found: Format, path: Path, *, arch: bool = False) -> list[Part | NotScanned]:
    """The likeliest first. `arch` is whether the user has named an architecture."""
    if not path.is_dir():
        if found.name in ("safetensors", "torch") and not arch:
            beside = _hub_weights(path.parent) if formats.has_hub_config(path.parent) else []
            return [part for part in beside if part.place == path] or [Part(found, path)]
        return [Part(found, path)]
    try:
        items = list(_walk(path, path))
    except OSError as error:
        raise ScanError(
            f"Cannot read {error.filename}: {error.strerror}. Check its permissions."
        ) from error
    if found.name == "folder":
        items.sort(key=lambda item: isinstance(item, Part) and item.path.stem != "model")
    return items


def members(found: Format, path: Path) -> list[Path]:
    """Every file that is read to scan it: weights, external data and configs."""
    if not path.is_dir():
        part = Part(found, path)
        return [*own_files(part), *(file for file in configs_of(part) if file != path)]
    listed = set(path.rglob("MLmodel"))
    for item in parts_of(found, path):
        if isinstance(item, NotScanned):
            listed.add(path / str(item.file))
        else:
            configs = (Path(os.path.normpath(file)) for file in configs_of(item))
            own = [file for file in configs if file.is_relative_to(path)]
            listed.update([item.place, *_claimed([item]), *own])
    return sorted(file for file in listed if file.is_file())
