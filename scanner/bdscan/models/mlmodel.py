"""The files that MLflow's own loaders would open. MLmodel is read as data: they would run code."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

from bdscan.errors import ScanError, first_line
from bdscan.models import formats
from bdscan.models.delivery import Part
from bdscan.support import files
from bdscan.support.extras import how_to_install

_PYFUNC = "python_function"
# By flavour, the key that names its file or folder.
_KEYS = {
    "onnx": "data",
    "pytorch": "model_data",
    "sklearn": "pickled_model",
    "tensorflow": "data",
    "keras": "data",
    "transformers": "model_binary",
}
_OWN_CODE = (
    "MLflow serves it with code of its own on the import path, which can change its answers."
)


def _flavours(folder: Path) -> dict[str, dict[str, Any]]:
    try:
        yaml = import_module("yaml")
    except ImportError as error:
        raise ScanError(f"{folder} is an MLflow model. {how_to_install('mlflow')}") from error
    text = files.read_text(folder / "MLmodel", "an MLmodel file")
    try:
        return {str(key): dict(value) for key, value in yaml.safe_load(text)["flavors"].items()}
    except Exception as error:
        raise ScanError(
            f"{folder / 'MLmodel'} is damaged ({first_line(error)}). Log the model again."
        ) from error


def _inside(folder: Path, name: object) -> Path:
    path = folder / str(name)
    outside = Path(str(name)).is_absolute() or ".." in Path(str(name)).parts
    if outside or not path.resolve().is_relative_to(folder.resolve()):
        raise ScanError(f"{folder / 'MLmodel'} points outside its folder. Do not use this model.")
    return path


def _keras_file(path: Path, save_format: str) -> Path:
    path = path / "model" if path.is_dir() else path
    h5, zipped = (path.with_name(path.name + ending) for ending in (".h5", ".keras"))
    return h5 if save_format == "h5" else zipped if zipped.exists() else path


def _opened(flavour: str, path: Path, own: Mapping[str, Any], *, by_pyfunc: bool) -> Path:
    """What the flavour's loader opens when it is given `path`."""
    if flavour == "pytorch" and path.is_dir():
        return path / ("model.pth" if (path / "model.pth").exists() else "model.pt2")
    if flavour == "tensorflow" or (flavour == "keras" and "keras_module" in own):
        if not by_pyfunc:
            return _keras_file(path, own.get("save_format", "h5"))
        noted = path / "save_format.txt"
        return _keras_file(path, files.read_text(noted, "a format") if noted.is_file() else "h5")
    if flavour == "keras":
        path = path / "model" if path.is_dir() else path
        return path if own.get("save_exported_model") else path.with_name(path.name + ".keras")
    return path


def _part(folder: Path, flavour: str, flavours: Mapping[str, Any], *, by_pyfunc: bool) -> Part:
    own, pyfunc = flavours.get(flavour, {}), flavours.get(_PYFUNC, {})
    if flavour == "tensorflow" and "saved_model_dir" in own:
        path = _inside(folder, own["saved_model_dir"])
    else:
        name = own.get(_KEYS[flavour], "model")
        if by_pyfunc and flavour == "keras":  # it looks for the flavour's name below pyfunc's
            name = Path(str(pyfunc.get("data", "")), str(name))
        elif by_pyfunc and flavour != "transformers":
            name = pyfunc.get("data", pyfunc.get("model_path", name))
        path = _opened(flavour, _inside(folder, name), own, by_pyfunc=by_pyfunc)
    if by_pyfunc and flavour == "keras" and not path.exists():
        return _part(folder, flavour, flavours, by_pyfunc=False)
    found, path = formats.identify(path) if path.exists() else (formats.FORMATS["onnx"], path)
    entry = "__call__" if own.get("model_type") == "tf2-module" else ""
    return Part(found, path, entry, (_OWN_CODE,) * bool(own.get("code") or pyfunc.get("code")))


def served(folder: Path) -> tuple[list[Part], list[str]]:
    """What pyfunc and each flavour load, and a sentence on each that bdscan cannot follow."""
    flavours, parts, unknown = _flavours(folder), [], []
    if _PYFUNC in flavours:
        loader = str(flavours[_PYFUNC].get("loader_module"))
        if flavour := next((name for name in _KEYS if loader == f"mlflow.{name}"), None):
            parts.append(_part(folder, flavour, flavours, by_pyfunc=True))
        else:
            unknown.append(f"pyfunc serves it through the Python code of {loader}. Log it as ONNX.")
    for flavour in flavours:
        if flavour in _KEYS:
            parts.append(_part(folder, flavour, flavours, by_pyfunc=False))
        elif flavour != _PYFUNC:
            unknown.append(f"bdscan does not read the flavour {flavour}. Log it as ONNX.")
    return list({part.path: part for part in reversed(parts)}.values())[::-1], unknown
