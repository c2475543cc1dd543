"""The formats of models, and which of them a file or a folder is."""

import json
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bdscan.errors import ScanError
from bdscan.models import signatures
from bdscan.support import archives, files


@dataclass(frozen=True)
class Format:
    name: str
    converter: str = ""
    """The module of `bdscan_converters`; empty for ONNX, and for what only holds other models."""
    extra: str = ""
    problem: str = ""
    """Why it cannot be scanned, as the rest of a sentence that starts with the file's name."""


def _foreign(name: str, what: str, step: str = "Ask for the model as ONNX.") -> Format:
    return Format(name, problem=f"is {what}, which bdscan does not read. {step}")


FORMATS = {
    item.name: item
    for item in (
        Format("onnx"),
        Format("archive"),
        Format("folder"),
        Format("mlflow"),
        Format("pt2", "from_torch", "torch"),
        Format("torchscript", "from_torch", "torch"),
        Format("torch", "from_torch", "torch"),
        Format("safetensors", "from_torch", "torch"),
        Format("huggingface", "from_hub", "hub"),
        Format("keras", "from_keras", "tensorflow"),
        Format("savedmodel", "from_tensorflow", "tensorflow"),
        Format("tflite", "from_tensorflow", "tensorflow"),
        Format("flax", "from_jax", "jax"),
        Format("paddle", "from_paddle", "paddle"),
        Format("skops", "from_sklearn", "sklearn"),
        Format("pickle", "from_sklearn", "sklearn"),
        Format("ort", "from_ort"),
        _foreign("executorch", "an ExecuTorch program"),
        _foreign("gguf", "a GGUF file"),
        _foreign("tensorrt", "a TensorRT engine"),
        _foreign("ncnn", "an ncnn model"),
        _foreign("mxnet", "an MXNet model"),
        _foreign("openvino", "an OpenVINO model"),
        _foreign("tfjs", "a TensorFlow.js model"),
        _foreign("coreml", "a Core ML model"),
        _foreign("caffe", "a Caffe model"),
        _foreign("frozen graph", "a frozen TensorFlow graph", "Convert it with tf2onnx."),
        _foreign("foreign archive", "a 7z, RAR or Zstandard archive", "Unpack it first."),
        Format("hdf5", problem="is an HDF5 file with no Keras model in it. Check the path."),
    )
}

NESTING = 3
"""Of archives in archives."""
_IN_FOLDER = (
    ("MLmodel", "mlflow"),
    ("saved_model.pb", "savedmodel"),
    ("_CHECKPOINT_METADATA", "flax"),
)
# These have no mark of their own.
_BY_ENDING = {".mlmodel": "coreml", ".caffemodel": "caffe"}
# A file that is called so and is of no known format is a damaged model.
_ENDINGS = {".onnx", ".ort", ".pt", ".pt2", ".pth", ".ckpt", ".safetensors", ".h5", ".keras"}
_ENDINGS |= {".tflite", ".skops"}
_APPLE_DOUBLE = b"\0\x05\x16\x07"
_PICTURES = (b"\xff\xd8\xff", b"\x89PNG\r\n\x1a\n\0\0\0")


def config_in(path: Path) -> dict[str, Any]:
    """The JSON object in a file. Empty if there is none."""
    try:
        found = json.loads(files.read_text(path, "a config")) if path.is_file() else {}
    except (ScanError, ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


def has_hub_config(folder: Path) -> bool:
    keys = {"architecture", "architectures", "model_type", "auto_map"}
    return bool(keys & set(config_in(folder / "config.json")))


def _folder(path: Path) -> str:
    for member, name in _IN_FOLDER:
        if (path / member).is_file():
            return name
    if (path / "model.weights.h5").is_file() and (path / "metadata.json").is_file():
        return "keras"
    weights = [*path.glob("*.safetensors"), *path.glob("pytorch_model*.bin")]
    return "huggingface" if weights and has_hub_config(path) else "folder"


def _file(path: Path) -> str | None:
    if path.exists() and not path.is_file():
        raise ScanError(f"{path} is a device or a pipe. Save the model as a file.")
    try:
        return signatures.name_of(path) or _BY_ENDING.get(path.suffix.lower())
    except OSError as error:
        raise ScanError(
            f"Cannot read the model {path}: {error.strerror}. Check the path."
        ) from error


def _program_beside(weights: Path) -> Path:
    programs = [weights.with_suffix(ending) for ending in (".json", ".pdmodel")]
    return next((program for program in programs if program.is_file()), weights)


def identify(path: Path) -> tuple[Format, Path]:
    """The format, and what to open. What is unknown is left to the reader of ONNX to name."""
    if path.is_dir():
        return FORMATS[_folder(path)], path
    if path.name == "saved_model.pb" and path.is_file() and _file(path) != "onnx":
        return FORMATS["savedmodel"], path.parent
    if path.name == "MLmodel" and path.is_file() and not _file(path):
        return FORMATS["mlflow"], path.parent
    path = _program_beside(path) if path.suffix == ".pdiparams" else path
    return FORMATS[_file(path) or "onnx"], path


def _holds_a_model(archive: Path, depth: int) -> bool:
    if depth >= NESTING:
        return True
    with tempfile.TemporaryDirectory() as folder:
        for name, content in archives.entries(archive):
            if name.endswith(("saved_model.pb", "MLmodel", "_CHECKPOINT_METADATA", ".pdiparams")):
                return True
            if (head := content.read(16)).startswith(_PICTURES):
                continue
            ending = Path(name).suffix.lower()
            copy = Path(folder, "member" + ending * (ending in (*_ENDINGS, *_BY_ENDING)))
            with copy.open("wb") as file:
                file.write(head)
                shutil.copyfileobj(content, file)
            if recognise(copy, depth + 1):
                return True
    return False


def _is_damaged_model(path: Path) -> bool:
    if path.suffix.lower() not in _ENDINGS:
        return False
    with path.open("rb") as file:
        return file.read(4) != _APPLE_DOUBLE


def recognise(path: Path, depth: int = 0) -> Format | None:
    """The format of a file, or of a folder that is one delivery. None if it is no model.

    What looks like a model and cannot be read has a format too, so that its scan can say why.
    """
    if path.is_dir():
        name: str | None = _folder(path)
        exported = has_hub_config(path) and any([*path.glob("*.onnx"), *path.glob("onnx/*.onnx")])
        return FORMATS[str(name)] if name != "folder" or exported else None
    if not path.is_file():
        return FORMATS["onnx"] if path.suffix.lower() in _ENDINGS else None
    try:
        name = _file(path)
        if name == "archive" and not _holds_a_model(path, depth):
            name = None
        if name == "hdf5" or (name == "pickle" and signatures.is_plain_data(path)):
            return None
        name = name or ("onnx" if _is_damaged_model(path) else None)
    except Exception:  # a bomb, or damage, in any of the many ways that archives have
        name = "archive"
    return FORMATS[name] if name else None
