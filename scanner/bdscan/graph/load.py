"""Read an ONNX file and normalise how it is written."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import onnx
import onnx_ir as ir
from google.protobuf.message import DecodeError
from onnx.external_data_helper import load_external_data_for_tensor, uses_external_data
from onnx_ir.passes import common

from bdscan.errors import ScanError, first_line
from bdscan.graph import ambiguity, ancient, edit, fused, integer, legacy, plain, protos, vetting
from bdscan.graph.opset import OPSET, cap_opset, lift_opset
from bdscan.graph.original import Original
from bdscan.support import limits

_ORT_MARK = b"ORTM"

# Its warnings quote the model's text, and we report in our own words.
logging.getLogger("onnx_ir").addHandler(logging.NullHandler())


def _parse(path: Path) -> tuple[bytes, onnx.ModelProto]:
    """The file's content, and the model without its external data."""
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
    # onnxruntime goes by this mark, even in a file that also parses as ONNX.
    if content[4:8] == _ORT_MARK or not proto.graph.node:
        raise ScanError(f"{path} {_what_it_is(content)}")
    return content, proto


def files_of(path: Path) -> list[Path]:
    """The model's file, and those that hold its weights."""
    if path.stat().st_size <= limits.MODEL_BYTES and b"location" not in path.read_bytes():
        return [path]
    return [path, *vetting.external_files(_parse(path)[1], path)]


def _take_in_weights(proto: onnx.ModelProto, path: Path) -> bool:
    """Whether any were external. onnx's own loader misses sparse tensors and attribute defaults."""
    external = [tensor for tensor in protos.tensors(proto) if uses_external_data(tensor)]
    try:
        for tensor in external:
            # Vetting has approved the path. It may be one of the Hub's links, which onnx refuses.
            [entry] = [entry for entry in tensor.external_data if entry.key == "location"]
            file = (path.parent / entry.value).resolve()
            entry.value = file.name
            load_external_data_for_tensor(tensor, str(file.parent))
            tensor.data_location = onnx.TensorProto.DEFAULT
            del tensor.external_data[:]
    except (onnx.checker.ValidationError, OSError, ValueError, TypeError) as error:
        raise ScanError(
            f"The weights of {path} are in a separate file that cannot be used"
            f" ({first_line(error)}). Put that file in the model's folder."
        ) from error
    return bool(external)


def _read(path: Path) -> tuple[onnx.ModelProto, Original]:
    content, proto = _parse(path)
    ambiguity.refuse(proto, path)
    doubts = ambiguity.drop_shadows(proto)
    vetting.vet(proto, path)
    if _take_in_weights(proto, path):
        content = proto.SerializeToString()
    return proto, Original(content, tuple(doubts))


def _what_it_is(content: bytes) -> str:
    start = content[:200].lstrip().lower()
    if not content:
        return "is empty. Download it again."
    if content[4:8] == _ORT_MARK:
        return "is in onnxruntime's own .ort format. Ask for the ONNX file that it was made from."
    if start.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not a model. Run `git lfs pull`."
    if start.startswith((b"<!doctype html", b"<html")):
        return "is a web page, not a model. Download the raw file."
    if content.startswith(b"\x08"):
        return "starts like ONNX but is cut off, damaged or nested too deep. Download it again."
    return "is not an ONNX model, nor of any other format that bdscan reads. Export it to ONNX."


def _densify(proto: onnx.ModelProto) -> None:
    """onnx-ir reads no sparse tensor."""

    def dense(sparse: onnx.SparseTensorProto) -> onnx.TensorProto:
        values, index = (onnx.numpy_helper.to_array(t) for t in (sparse.values, sparse.indices))
        array = np.zeros(tuple(sparse.dims), values.dtype)
        array.flat[index if index.ndim == 1 else np.ravel_multi_index(index.T, array.shape)] = (
            values
        )
        return onnx.numpy_helper.from_array(array, sparse.values.name)

    for graph in protos.graphs_of(proto):
        graph.initializer.extend(map(dense, graph.sparse_initializer))
        del graph.sparse_initializer[:]
    for node in protos.nodes_of(proto):
        for item in node.attribute if node.op_type == "Constant" else ():
            if item.HasField("sparse_tensor"):
                item.CopyFrom(onnx.helper.make_attribute("value", dense(item.sparse_tensor)))


def _normalised(proto: onnx.ModelProto) -> ir.Model:
    legacy.drop_maps(proto.graph)
    _densify(proto)
    model = ir.from_proto(proto)
    if "ai.onnx" in model.opset_imports:
        model.opset_imports[""] = model.opset_imports.pop("ai.onnx")
    ir.passes.Sequential(common.InlinePass(), common.TopologicalSortPass())(model)
    edit.avoid_names_of(model)
    legacy.mend(model)
    ancient.upgrade(model)
    model = lift_opset(model)
    model.ir_version = plain.IR_VERSION
    common.RemoveInitializersFromInputsPass()(model)
    common.NameFixPass()(model)
    fused.TABLE.apply(model, nested=True)
    integer.SQUASHES.apply(model)
    common.RemoveUnusedOpsetsPass()(model)
    return model


def load(path: Path) -> ir.Model:
    """The model at opset 18 or later, flat, sorted, unfused, with weights that are not inputs.

    `Original.of` gives the file that it came from.
    """
    proto, original = _read(path)
    opset = protos.opset_of(proto, OPSET)
    cap_opset(proto, str(path))
    try:
        model = _normalised(proto)
    except Exception as error:
        cause = plain.complaint(error.__cause__ or error)
        if opset < ancient.OLDEST:
            raise ScanError(
                f"{path} is of opset {opset}, older than any that onnxruntime supports, and cannot"
                f" be brought up to date ({cause}). Export it with opset {OPSET}."
            ) from error
        if _is_valid(original.content):
            raise ScanError(
                f"{path} is valid ONNX of opset {opset}, but bdscan cannot rewrite it ({cause})."
                f" Export it with opset {OPSET}."
            ) from error
        raise ScanError(f"{path} is not a valid ONNX model ({cause}). Export it again.") from error
    for tensor in _tensors(model):
        if isinstance(tensor, ir.ExternalTensor):
            raise ScanError(f"{path} keeps {tensor.name!r} outside itself. Export it as one file.")
    original.attach(model)
    return model


def _is_valid(content: bytes) -> bool:
    try:
        onnx.checker.check_model(content)
    except Exception:
        return False
    return True


def _tensors(model: ir.Model) -> Iterator[object]:
    for graph in model.graphs():
        yield from (value.const_value for value in graph.initializers.values())
        yield from (item.value for node in graph for item in node.attributes.values())
