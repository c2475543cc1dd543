"""Read an ONNX file and normalise how it is written."""

import logging
from pathlib import Path

import onnx
import onnx_ir as ir
from google.protobuf.message import DecodeError
from onnx_ir.passes import common

from bdscan.errors import ScanError, first_line
from bdscan.graph import fused, integer, legacy, vetting
from bdscan.graph.opset import lift_opset
from bdscan.support import limits

# Newer than this, a file's own number can be refused by the onnxruntime that is installed.
_IR_VERSION = 10

# Its warnings quote the model's text, and we report in our own words.
logging.getLogger("onnx_ir").addHandler(logging.NullHandler())


def _parse(path: Path) -> onnx.ModelProto:
    """Without its external data."""
    try:
        vetting.check_size(path, path.stat().st_size)
        content = path.read_bytes()
    except OSError as error:
        raise ScanError(
            f"Cannot read the model {path}: {error.strerror}. Check the path."
        ) from error
    try:
        proto = onnx.load_model_from_string(content)
    except DecodeError:
        proto = onnx.ModelProto()
    if not proto.graph.node:
        raise ScanError(f"{path} {_what_it_is(content)}")
    return proto


def files_of(path: Path) -> list[Path]:
    """The model's file, and those that hold its weights."""
    if path.stat().st_size <= limits.MODEL_BYTES and b"location" not in path.read_bytes():
        return [path]
    return [path, *vetting.external_files(_parse(path), path)]


def _read(path: Path) -> onnx.ModelProto:
    vetting.vet(proto := _parse(path), path)
    try:
        onnx.load_external_data_for_model(proto, str(path.parent))
    except (onnx.checker.ValidationError, OSError, ValueError) as error:
        raise ScanError(
            f"The weights of {path} are in a separate file that cannot be used"
            f" ({first_line(error)}). Put that file in the model's folder."
        ) from error
    return proto


def _what_it_is(content: bytes) -> str:
    start = content[:200].lstrip().lower()
    if not content:
        return "is empty. Download it again."
    if start.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not a model. Run `git lfs pull`."
    if start.startswith((b"<!doctype html", b"<html")):
        return "is a web page, not a model. Download the raw file."
    if content.startswith(b"\x08"):
        return "starts like ONNX but is cut off, damaged or nested too deep. Download it again."
    return "is not an ONNX model, nor of any other format that bdscan reads. Export it to ONNX."


def load(path: Path) -> ir.Model:
    """The model at opset 18 or later, flat, sorted, unfused, with weights that are not inputs."""
    proto = _read(path)
    try:
        legacy.drop_maps(proto.graph)
        model = ir.from_proto(proto)
        ir.passes.Sequential(common.InlinePass(), common.TopologicalSortPass())(model)
        legacy.mend(model)
        model = lift_opset(model)
        model.ir_version = _IR_VERSION
        common.RemoveInitializersFromInputsPass()(model)
        common.NameFixPass()(model)
        fused.TABLE.apply(model)
        integer.SQUASHES.apply(model)
        common.RemoveUnusedOpsetsPass()(model)
    except Exception as error:
        cause = first_line(error.__cause__ or error)
        raise ScanError(f"{path} is not a valid ONNX model ({cause}). Export it again.") from error
    return model
