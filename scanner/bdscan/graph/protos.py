"""Walk a model as protobuf holds it, before it is loaded."""

from collections.abc import Iterable, Iterator

import onnx
from google.protobuf.message import Message

STANDARD = ("", "ai.onnx")


def bodies(node: onnx.NodeProto) -> Iterator[onnx.GraphProto]:
    for item in node.attribute:
        yield from [item.g] * item.HasField("g")
        yield from item.graphs


def all_nodes(nodes: Iterable[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
    for node in nodes:
        yield node
        for body in bodies(node):
            yield from all_nodes(body.node)


def nodes_of(model: onnx.ModelProto) -> Iterator[onnx.NodeProto]:
    for owner in (model.graph, *model.functions):
        yield from all_nodes(owner.node)


def graphs_of(model: onnx.ModelProto) -> list[onnx.GraphProto]:
    return [model.graph, *(body for node in nodes_of(model) for body in bodies(node))]


def tensors(message: Message) -> Iterator[onnx.TensorProto]:
    """Every tensor, in whatever field. A sparse one also counts as the dense one it stands for."""
    if isinstance(message, onnx.TensorProto):
        yield message
        return
    if isinstance(message, onnx.SparseTensorProto):
        yield onnx.TensorProto(dims=message.dims)
    for field, value in message.ListFields():
        if field.message_type and field.message_type.name != "ValueInfoProto":
            for item in [value] if isinstance(value, Message) else value:
                yield from tensors(item)


def opset_of(model: onnx.ModelProto, default: int) -> int:
    return next((item.version for item in model.opset_import if item.domain in STANDARD), default)


def cut(model: onnx.ModelProto, outputs: Iterable[str]) -> None:
    """Keep what leads to the tensors `outputs`, and make them the outputs."""
    graph, wanted = model.graph, list(dict.fromkeys(outputs))
    producers = {name: i for i, node in enumerate(graph.node) for name in node.output if name}
    needed, waiting = set(), list(wanted)
    while waiting:
        if (name := waiting.pop()) not in needed:
            needed.add(name)
            for node in all_nodes([graph.node[producers[name]]] if name in producers else []):
                waiting += [*node.input, *(v.name for body in bodies(node) for v in body.output)]
    kept = {producers[name] for name in needed if name in producers}
    for i in reversed(range(len(graph.node))):
        if i not in kept:
            del graph.node[i]
    needed.update(tensor.name for tensor in graph.initializer)
    for i in reversed(range(len(graph.input))):
        if graph.input[i].name not in needed:
            del graph.input[i]
    del graph.output[:]
    graph.output.extend(onnx.ValueInfoProto(name=name) for name in wanted)
