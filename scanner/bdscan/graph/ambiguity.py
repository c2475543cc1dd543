"""Files that two readers would take for two models."""

from collections import Counter
from collections.abc import Hashable, Iterable
from pathlib import Path

import onnx

from bdscan.errors import ScanError
from bdscan.graph import plain, protos

_GRAPHS = (onnx.AttributeProto.GRAPH, onnx.AttributeProto.GRAPHS)


def _domain(name: str) -> str:
    return "" if name in protos.STANDARD else name


def _repeated(keys: Iterable[Hashable]) -> list[Hashable]:
    return [key for key, count in Counter(keys).items() if count > 1]


def _defined_twice(model: onnx.ModelProto) -> Iterable[str]:
    opsets = {(_domain(item.domain), item.version) for item in model.opset_import}
    yield from (f"the opset of the domain {d!r}" for d in _repeated(d for d, _ in opsets))
    functions = (f"{_domain(f.domain)}.{f.name}:{f.overload}".strip(".:") for f in model.functions)
    yield from (f"the function {name!r}" for name in _repeated(functions))
    for node in protos.nodes_of(model):
        for name in _repeated(item.name for item in node.attribute):
            yield f"the attribute {name!r} of a {node.op_type!s}"
    for graph in protos.graphs_of(model):
        # Some exporters repeat a tensor, and that is harmless if both are the same.
        twice = _repeated(tensor.name for tensor in graph.initializer)
        weights = {
            (tensor.name, tensor.SerializeToString() if tensor.name in twice else b"")
            for tensor in graph.initializer
        }
        names = [name for name, _ in weights] + [t.values.name for t in graph.sparse_initializer]
        names += [name for node in graph.node for name in node.output if name]
        yield from (f"the tensor {name!r}" for name in _repeated(names))
    for tensor in protos.tensors(model):
        for key in _repeated(entry.key for entry in tensor.external_data):
            yield f"the {key!r} of the tensor {tensor.name!r}"


def refuse(model: onnx.ModelProto, path: Path) -> None:
    for what in _defined_twice(model):
        raise ScanError(
            f"{path} defines {what} twice, and runtimes differ in which they take. Export it again."
        )
    for function in model.functions:
        defaults = any(item.HasField("g") or item.graphs for item in function.attribute_proto)
        inside = (item for node in protos.all_nodes(function.node) for item in node.attribute)
        if defaults or any(item.ref_attr_name and item.type in _GRAPHS for item in inside):
            raise ScanError(
                f"The function {function.name!r} of {path} takes a graph as an attribute, which"
                " hides how much it runs. Export the model with its functions inlined."
            )


def drop_shadows(model: onnx.ModelProto) -> list[str]:
    """Remove the functions in whose place onnxruntime runs an operator, and return a doubt each."""
    opsets = {_domain(item.domain): item.version for item in model.opset_import}
    called = {(_domain(node.domain), node.op_type) for node in protos.nodes_of(model)}
    doubts = []
    for i in reversed(range(len(model.functions))):
        key = _domain(model.functions[i].domain), model.functions[i].name
        if key in called and plain.operators().get(key, 2**63) <= opsets.get(key[0], 1):
            del model.functions[i]
            doubts.append(
                f"The file has a function of its own named like the operator {key[1]!r}."
                " onnxruntime runs the operator, and that was scanned, but other runtimes run the"
                " function. Ask for an export without it."
            )
    return doubts
