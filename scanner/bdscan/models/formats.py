"""Tell a model's format from its content. Nothing here loads or runs any of it."""

import pickletools
import zipfile
from dataclasses import dataclass
from pathlib import Path

from bdscan.errors import ScanError
from bdscan.support import limits


@dataclass(frozen=True)
class Format:
    name: str
    converter: str
    """The module of `bdscan_converters`; empty for ONNX."""
    extra: str


FORMATS = {
    item.name: item
    for item in (
        Format("onnx", "", ""),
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
    )
}

_HEAD = 65536
_TORCH_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
# joblib compresses with zlib, gzip, bzip2, xz or lz4.
_PACKED = (b"x\x01", b"x^", b"x\x9c", b"x\xda", b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b'\x04"M\x18')
# The first that an archive holds, at any depth, decides.
_MEMBERS = (
    ("archive_format", "pt2"),
    ("serialized_exported_program.json", "pt2"),
    ("constants.pkl", "torchscript"),
    ("data.pkl", "torch"),
    ("model.weights.h5", "keras"),
    ("schema.json", "skops"),
)
_IN_FOLDER = (
    ("saved_model.pb", "savedmodel"),
    ("model.weights.h5", "keras"),
    ("_CHECKPOINT_METADATA", "flax"),
)


def _archive(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = {name.rpartition("/")[2] for name in archive.namelist()}
            limits.check_unpacked(path, sum(item.file_size for item in archive.infolist()))
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise ScanError(
            f"{path} is an archive that is cut off or damaged. Download it again."
        ) from error
    for member, name in _MEMBERS:
        if member in names:
            return name
    raise ScanError(f"{path} is an archive but no model. Unpack it and name the model inside.")


def _is_pickle(head: bytes) -> bool:
    if head.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        return True
    try:  # the two oldest protocols have no mark, but all that runs code names an object first
        return any(op.name in ("GLOBAL", "INST") for op, _, _ in pickletools.genops(head))
    except ValueError:
        return False


def _file(path: Path) -> str:
    if path.exists() and not path.is_file():
        raise ScanError(f"{path} is a device or a pipe. Save the model as a file.")
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD)
    except OSError as error:
        raise ScanError(
            f"Cannot read the model {path}: {error.strerror}. Check the path."
        ) from error
    if head.startswith(b"PK\x03\x04"):
        return _archive(path)
    if head.startswith(b"\x89HDF"):
        return "keras"
    if head[4:8] == b"TFL3":
        return "tflite"
    if head[4:10] == b'\0\0\0\0{"':
        return "safetensors"
    if head.startswith(b"\x08"):
        return "onnx"
    if head.startswith(b"\x80") and _TORCH_MAGIC in head[:32]:
        return "torch"
    if head.startswith((b"\n", b"{")) and path.with_suffix(".pdiparams").is_file():
        return "paddle"
    # A MessagePack map whose first key is text.
    if head[1:] and ((head[0] in range(0x81, 0x90) and head[1] >> 5 == 5) or head[0] == 0xDE):
        return "flax"
    return "pickle" if head.startswith(_PACKED) or _is_pickle(head) else "onnx"


def _program_beside(weights: Path) -> Path:
    programs = [weights.with_suffix(ending) for ending in (".json", ".pdmodel")]
    return next((program for program in programs if program.is_file()), weights)


def _folder(path: Path) -> tuple[str, Path]:
    for member, name in _IN_FOLDER:
        if (path / member).is_file():
            return name, path
    weights = [*path.glob("*.safetensors"), *path.glob("pytorch_model*.bin")]
    if weights and (path / "config.json").is_file():
        return "huggingface", path
    inside = [*path.glob("*.onnx"), *path.glob("onnx/model.onnx"), *path.glob("*.pdiparams")]
    if len(inside) != 1:
        raise ScanError(
            f"{path} is a folder, but no Hugging Face model, SavedModel or checkpoint. Name the"
            " model's file."
        )
    found, file = identify(inside[0])
    return found.name, file


def identify(path: Path) -> tuple[Format, Path]:
    """The format, and what its converter should open. What is unknown is tried as ONNX."""
    if path.is_dir():
        name, path = _folder(path)
    elif path.name == "saved_model.pb" and path.is_file():
        name, path = "savedmodel", path.parent
    else:
        path = _program_beside(path) if path.suffix == ".pdiparams" else path
        name = _file(path)
    return FORMATS[name], path
