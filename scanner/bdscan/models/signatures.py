"""The name of a file's format, from its bytes. Nothing here loads or runs any of it."""

import contextlib
import mmap
import pickletools
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from bdscan.support import archives, limits

_HEAD = 65536
_TORCH_MAGIC = (0x1950A86A20F9469CFC6C).to_bytes(10, "little")
_PROTOCOLS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_MARKS = {
    "tflite": rb"....TFL3",
    "ort": rb"....ORTM",
    "executorch": rb"....ET\d\d",
    "safetensors": rb'....\0\0\0\0\s*\{\s*"',
    "gguf": rb"GGUF",
    "tensorrt": rb"[fp]trt",
    "ncnn": rb"7767517\s",
    "mxnet": rb"\x12\x01\0{14}",
    "openvino": rb"(<\?xml[^>]*>)?\s*<net\s",
    "tfjs": rb'\s*\{.*"modelTopology"\s*:',
    "foreign archive": rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07|\x28\xb5\x2f\xfd",
}
# The first that a zip holds, at any depth, decides.
_MEMBERS = (
    ({"archive_format"}, "pt2"),
    ({"serialized_exported_program.json"}, "pt2"),
    ({"constants.pkl"}, "torchscript"),
    ({"data.pkl", "version"}, "torch"),
)
_PLAIN_MODULES = {"numpy", "pandas", "collections", "_codecs", "copyreg", "copy_reg", "datetime"}
_PLAIN_NAMES = {"set", "frozenset", "object", "slice", "range", "bytearray", "list", "dict", "int"}
_PLAIN_NAMES |= {"LabelEncoder", "LabelBinarizer", "Namespace"}
_MOST_FIELDS = 200_000
_ONNX_GRAPH, _ONNX_VERSIONS = (7, 2), {(1, 0), (8, 2)}


def _varint(content: Any, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(10):
        value |= (content[at + shift] & 0x7F) << 7 * shift
        if content[at + shift] < 0x80:
            return value, at + shift + 1
    raise IndexError(at)


def _protobuf_fields(content: Any) -> set[tuple[int, int]]:
    """The numbers and wire types at the top of a message. Empty for anything else."""
    fields: set[tuple[int, int]] = set()
    at = 0
    with contextlib.suppress(IndexError):
        for _ in range(_MOST_FIELDS):
            if at >= len(content):
                return fields if at == len(content) else set()
            key, at = _varint(content, at)
            number, wire = divmod(key, 8)
            if not number or wire > 5:
                return set()
            fields.add((number, wire))
            value, at = _varint(content, at) if wire in (0, 2) else (0, at)
            at += {1: 8, 2: value, 5: 4}.get(wire, 0)
        # Padding must not hide a model.
        text = bytes(content[:_HEAD]).isascii() and content.find(b"\x08") < 0
        return set() if text else {_ONNX_GRAPH, *_ONNX_VERSIONS}
    return set()


def _zip(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            limits.check_unpacked(path, sum(item.file_size for item in archive.infolist()))
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        return "archive"  # its reader names the damage
    if {"model.weights.h5", "config.json"} <= set(names):
        return "keras"
    if "schema.json" in names and all(
        name == "schema.json" or name.endswith((".npy", ".npz", ".bin")) for name in names
    ):
        return "skops"
    last = {name.rpartition("/")[2] for name in names}
    return next((name for members, name in _MEMBERS if members <= last), "archive")


def _is_pickle(content: Any) -> bool:
    if content[:2] in _PROTOCOLS:
        return True
    # The two oldest protocols have no mark, and a list of words can start like one.
    try:
        return bool({op.name for op, _, _ in pickletools.genops(content)} & {"GLOBAL", "INST"})
    except (ValueError, MemoryError, OverflowError):
        return False


def is_plain_data(path: Path) -> bool:
    """Whether a pickle holds only such things as labels and arrays. It is not unpickled."""
    memo: dict[Any, Any] = {}
    last: list[Any] = [None, None]
    with path.open("rb") as file, contextlib.suppress(ValueError, MemoryError):
        for op, value, _ in pickletools.genops(file):
            if op.name in ("GLOBAL", "INST", "STACK_GLOBAL"):
                module, _, name = str(value or f"{last[0]} {last[1]}").partition(" ")
                if module.partition(".")[0] not in _PLAIN_MODULES and name not in _PLAIN_NAMES:
                    return False
            if op.name == "MEMOIZE" or op.name.endswith("PUT"):
                memo[len(memo) if value is None else value] = last[1]
            elif op.name != "FRAME":
                value = memo.get(value) if op.name.endswith("GET") else value
                last = [last[1], value if isinstance(value, str) and len(value) < 200 else None]
        return True
    return False


def _hdf5(content: Any) -> str | None:
    if all(content[at : at + 8] != _HDF5 for at in (0, *(512 << k for k in range(22)))):
        return None
    marks = (b"model_config", b"layer_names", b"keras_version", b"\0vars\0")
    return "keras" if any(content.find(mark) >= 0 for mark in marks) else "hdf5"


def _packed_by_joblib(head: bytes) -> bool:
    with contextlib.suppress(zlib.error):
        return zlib.decompressobj().decompress(head, 2).startswith(_PROTOCOLS)
    return head.startswith(b'\x04"M\x18')  # lz4


def _name(path: Path, content: Any) -> str | None:
    head, fields = bytes(content[:_HEAD]), _protobuf_fields(content)
    # First, since an ONNX file's own text can be placed where another format has its mark.
    if _ONNX_GRAPH in fields and fields & _ONNX_VERSIONS:
        return "onnx"
    if head.startswith(b"PK\x03\x04"):
        return _zip(path)
    for name, mark in _MARKS.items():
        if re.match(mark, head, re.DOTALL):
            return name
    if archives.is_archive(path) or archives.is_compressed(path):
        return "archive"
    if name_of_hdf5 := _hdf5(content):
        return name_of_hdf5
    if head.startswith(b"\x80") and _TORCH_MAGIC in head[:32]:
        return "torch"
    if head.startswith((b"\n", b"{")) and path.with_suffix(".pdiparams").is_file():
        return "paddle"
    if (1, 2) in fields and b"\x12\x0bPlaceholder" in head:
        return "frozen graph"
    # A MessagePack map whose first key is text.
    key = re.match(rb"(?:[\x81-\x8f]|\xde..)([\xa1-\xbf])([\w/.-]+)", head, re.DOTALL)
    if key and len(key[2]) == key[1][0] - 0xA0:
        return "flax"
    if _is_pickle(content) or _packed_by_joblib(head):
        return "pickle"
    return _zip(path) if zipfile.is_zipfile(path) else None


def name_of(path: Path) -> str | None:
    """None if it is of no format that holds models. Raises `OSError` if it cannot be read."""
    with path.open("rb") as file:
        if not file.read(1):
            return None
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            return _name(path, content)
