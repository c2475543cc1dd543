"""Cut a network at an inner layer."""

import itertools
import math
from dataclasses import replace

import onnx_ir as ir

from bdscan.errors import ScanError
from bdscan.graph import edit
from bdscan.graph.network import Network

WEIGHTED = {"Conv", "Gemm", "MatMul"}
# A wider layer is shown by an even sample of its values, which keeps angles and bounds memory.
_FEATURES = 8192
# Shares of the depth.
_EARLY, _MIDDLE = 0.2, 0.5


def cut_points(network: Network) -> list[ir.Value]:
    """The tensors after the first weights through which all that the logits see must pass."""
    graph = network.model.graph
    varying = edit.downstream(graph, graph.inputs)
    nodes = [node for node in graph if any(value in varying for value in node.outputs)]
    last_read = {value: i for i, node in enumerate(nodes) for value in edit.reads(node)}
    batch = network.fixed_batch or -1
    points, live, weighted = [], set(graph.inputs), False
    for i, node in enumerate(nodes):
        live = {value for value in (*live, *node.outputs) if last_read.get(value, -1) > i}
        weighted |= node.op_type in WEIGHTED
        if weighted and len(live) == 1:
            [value] = live
            if value.dtype == ir.DataType.FLOAT and edit.dims(value)[:1] == [batch]:
                points.append(value)
    return points


def _depths(network: Network, points: list[ir.Value]) -> list[int]:
    """How many weighted layers come before each cut point, and last, before the logits."""
    depth, depths = 0, {}
    for node in network.model.graph:
        depth += node.op_type in WEIGHTED
        depths.update(dict.fromkeys(node.outputs, depth))
    return [*(depths[point] for point in points), depth]


def _sampled(emit: edit.Builder, layer: ir.Value) -> ir.Value:
    size = math.prod(edit.dims(layer)[1:])
    step = next(n for n in itertools.count(-(-size // _FEATURES)) if math.gcd(n, size) == 1)
    return emit("Slice", emit("Flatten", layer), [0], [size], [1], [step])


def _has_channels_last(layer: ir.Value) -> bool:
    """Tokens have, and so may a map that was transposed after its convolution."""
    dims, node = edit.dims(layer), layer.producer()
    if len(dims) == 3 or dims[1] == dims[2] != dims[-1]:
        return True
    while node and node.op_type != "Conv":
        node = edit.operand(node, 0).producer() if node.inputs else None
    return node is not None and edit.dims(node.outputs[0])[1] == dims[-1] not in dims[1:-1]


def _channels(emit: edit.Builder, layer: ir.Value) -> ir.Value:
    """The mean and the peak of each channel, wherever in the image."""
    dims = edit.dims(layer)
    if len(dims) < 3:
        return _sampled(emit, layer)
    axes = list(range(1, len(dims) - 1) if _has_channels_last(layer) else range(2, len(dims)))
    pooled = (emit(kind, layer, axes, keepdims=0) for kind in ("ReduceMean", "ReduceMax"))
    return emit("Concat", *pooled, axis=1)


def is_dense(network: Network) -> bool:
    """Whether its first layer sees the whole image, and not places or tokens of it."""
    if any(node.op_type == "Conv" for node in network.model.graph):
        return False
    return all(len(edit.dims(point)) < 3 for point in cut_points(network)[:1])


def with_features(network: Network) -> ir.Model:
    """The model with the outputs of `Features`.

    A dense layer sees the whole image, and has already merged a trigger with its target. So the
    early and the middle layer come before the dense ones, and in a dense model they are its input.
    """
    model = network.model.clone()
    points = cut_points(replace(network, model=model))
    *depths, total = _depths(replace(network, model=model), points)
    # Of the points at one depth the last is kept, which is after its activation and pooling.
    hidden = {depth: point for depth, point in zip(depths, points, strict=True) if depth < total}
    maps = [depth for depth, p in zip(depths, points, strict=True) if len(edit.dims(p)) > 2]
    before_dense = {depth: p for depth, p in hidden.items() if depth <= max(maps, default=total)}
    before_dense = {} if is_dense(network) else before_dense

    def at(share: float, among: dict[int, ir.Value]) -> ir.Value:
        among = among or {0: model.graph.inputs[0]}
        return among[min(among, key=lambda depth: abs(depth - share * total))]

    early, middle, last = at(_EARLY, before_dense), at(_MIDDLE, before_dense), at(1, hidden)
    emit = edit.Builder(model.graph)
    model.graph.outputs.extend([_sampled(emit, layer) for layer in (middle, last)])
    model.graph.outputs.extend([_channels(emit, layer) for layer in (early, middle)])
    return model


def split(network: Network, name: str | None) -> tuple[str, Network, Network] | None:
    """The layer's name, the network up to it and the network after it.

    Without a name the layer is the first convolution's output, as in the paper. None means that
    the network has no inner layer.
    """
    names = [str(value.name) for value in cut_points(network)]
    if name is not None and name not in names:
        choices = ", ".join(names[:8]) or "none"
        raise ScanError(f"The model cannot be cut at {name!r}. Layers for --layer: {choices}.")
    if not names:
        return None
    name = name or names[0]

    front = network.model.clone()
    edit.set_outputs(front, [edit.named(front.graph, name)])

    back = network.model.clone()
    graph = back.graph
    layer, image = edit.named(graph, name), graph.inputs[0]
    features = ir.val(edit.fresh("features"), layer.dtype, layer.shape)
    edit.replace(layer, features)
    # Later nodes may still ask the image for the batch size.
    emit = edit.at_start(graph)
    shape = emit("Concat", emit("Shape", features, end=1), network.input_shape, axis=0)
    edit.feed(graph, image, features, emit("ConstantOfShape", shape))
    edit.prune(back)
    return (
        name,
        replace(network, model=front, rounded=None),
        replace(network, model=back, rounded=None),
    )
