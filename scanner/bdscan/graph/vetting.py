"""Refuse an ONNX file that would reach outside itself, or never finish, before anything runs."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path, PureWindowsPath

import onnx

from bdscan.errors import ScanError
from bdscan.graph import protos
from bdscan.support import limits

_DOMAINS = {"", "ai.onnx", "ai.onnx.ml", "com.microsoft"}
# It hands a binary from the file to a hardware driver.
_FORBIDDEN = {"EPContext"}
_GROWING = {"ConstantOfShape", "Expand", "Tile", "Range", "Resize", "Upsample", "Pad", "OneHot"}
_GROWING |= {"RandomNormal", "RandomUniform"}
_HOSTILE = "No classifier needs that. Do not use this model."


def _share_blobs(model: Path, data: Path) -> bool:
    """In the Hub's cache, a snapshot's files are links to its repository's blobs or shared ones."""
    snapshots = next((p for p in model.parent.resolve().parents if p.name == "snapshots"), None)
    if snapshots is None:
        return False
    folder = data.resolve().parent
    own, shared = snapshots.parent / "blobs", snapshots.parent.parent / "blobs"
    return folder == own or folder.parent == shared


def external_files(model: onnx.ModelProto, path: Path) -> list[Path]:
    """Those that hold its weights. Each is a plain file inside the model's folder."""
    tensors = [t for t in protos.tensors(model) if t.data_location == onnx.TensorProto.EXTERNAL]
    names = {e.value for tensor in tensors for e in tensor.external_data if e.key == "location"}
    found = []
    for name in sorted(map(str, names)):
        parts, file = PureWindowsPath(name), path.parent / name
        outside = parts.anchor or ".." in parts.parts or "\0" in name
        linked = not outside and file.resolve() != path.parent.resolve() / name
        if outside or (linked and not _share_blobs(path, file)):
            raise ScanError(
                f"{path} takes weights from {name!r}, which is a link or outside its folder. If"
                " they are really its weights, copy the file next to the model."
            )
        if not file.is_file():
            raise ScanError(
                f"The weights of {path} are in a separate file, {name!r}, which is missing. Put it"
                " in the model's folder."
            )
        found.append(file)
    return found


def check_size(path: Path, size: int) -> None:
    if size > limits.MODEL_BYTES:
        raise ScanError(
            f"{path} has {size / limits.GB:.1f} GB of weights, and the limit is"
            f" {limits.MODEL_BYTES // limits.GB} GB. Scan a smaller model."
        )


def _constants(model: onnx.ModelProto) -> dict[str, onnx.TensorProto]:
    """Names that are defined twice are left out, since the file could mean either."""
    graphs = protos.graphs_of(model)
    fixed = [(tensor.name, tensor) for graph in graphs for tensor in graph.initializer]
    others = [value.name for graph in graphs[1:] for value in graph.input]
    others += [name for function in model.functions for name in function.input]
    for node in protos.nodes_of(model):
        if node.op_type == "Constant" and node.attribute and node.attribute[0].HasField("t"):
            fixed += [(name, node.attribute[0].t) for name in node.output]
        else:
            others += node.output
    seen = Counter([*others, *(name for name, _ in fixed)])
    return {name: tensor for name, tensor in fixed if seen[name] == 1}


class _Work:
    """Counts nodes as they would run: with functions written out and loops unrolled."""

    def __init__(self, model: onnx.ModelProto, path: Path) -> None:
        self._functions = {(f.domain, f.name, f.overload): f for f in model.functions}
        self._constants, self._path, self._total = _constants(model), path, 0

    def _trips(self, node: onnx.NodeProto) -> int:
        if node.op_type != "Loop":
            return 1
        with contextlib.suppress(Exception):
            count = self._constants[node.input[0]]
            if not count.external_data:
                trips = int(onnx.numpy_helper.to_array(count).item())
                if 0 <= trips <= limits.LOOP_TRIPS:
                    return max(trips, 1)
        raise ScanError(
            f"{self._path} has a Loop that may run for ever, or more than {limits.LOOP_TRIPS:,}"
            " times. Export the model with a fixed number of rounds."
        )

    def add(self, nodes: Iterable[onnx.NodeProto], times: int = 1, depth: int = 0) -> None:
        if depth > limits.NESTING:
            raise ScanError(
                f"{self._path} nests graphs or functions more than {limits.NESTING} deep."
                f" {_HOSTILE}"
            )
        for node in nodes:
            self._total += times
            if self._total > limits.NODES:
                raise ScanError(f"{self._path} runs more than {limits.NODES:,} nodes. {_HOSTILE}")
            if function := self._functions.get((node.domain, node.op_type, node.overload)):
                self.add(function.node, times, depth + 1)
            elif node.domain not in _DOMAINS or node.op_type in _FORBIDDEN:
                raise ScanError(
                    f"{self._path} needs the custom operator {node.domain!s}.{node.op_type!s}, and"
                    " bdscan loads no operator library. Export it with standard operators."
                )
            for body in protos.bodies(node):
                self.add(body.node, times * self._trips(node), depth + 1)


def _declared_shapes(model: onnx.ModelProto) -> Iterator[tuple[str, list[int]]]:
    yield from ((tensor.name, list(tensor.dims)) for tensor in protos.tensors(model))
    graph = model.graph
    if any(node.op_type in _GROWING for node in graph.node):
        with contextlib.suppress(Exception):  # a faulty graph gets its message when it is loaded
            graph = onnx.shape_inference.infer_shapes(model).graph
    for value in (*graph.input, *graph.value_info, *graph.output):
        yield value.name, [max(1, dim.dim_value) for dim in value.type.tensor_type.shape.dim]


def vet(model: onnx.ModelProto, path: Path) -> None:
    _Work(model, path).add(model.graph.node)
    for name, shape in _declared_shapes(model):
        if math.prod(shape) > limits.TENSOR_VALUES:
            raise ScanError(f"{path} declares a huge tensor, {name!r} of {shape}. {_HOSTILE}")
    # Many tensors can name the same bytes of one file.
    held = sum(
        math.prod(tensor.dims) * (4 if tensor.data_type == onnx.TensorProto.FLOAT else 1)
        for tensor in protos.tensors(model)
    )
    check_size(path, max(held, sum(file.stat().st_size for file in external_files(model, path))))
