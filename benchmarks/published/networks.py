"""The networks of the models that came as PyTorch weights, as lists of steps.

Each step that has weights takes the file's next layer, whose tensors give its sizes.
"""

from collections import deque
from collections.abc import Callable
from functools import partial

from torch import Tensor, nn
from torch.nn import functional

Layer = dict[str, Tensor]
Layers = deque[Layer]

NETWORKS = {
    "mlp": "flat" + " dense relu" * 3 + " dense",
    "badnet": "valid relu average " * 2 + "flat dense relu dense softmax",
    "badnet-first-of-two": "valid relu average " * 2 + "flat dense relu dense" + " unused" * 5,
    "badnet-deeper": "valid relu average " * 2 + "flat dense relu dense relu dense",
    "lenet": "valid relu max " * 2 + "flat dense relu dense",
    "lenet-5": "conv relu max valid relu max flat dense relu dense relu dense",
    "conv-2": "conv relu max " * 2 + "flat dense relu dense",
    "conv-3": "conv relu max " * 3 + "flat dense relu dense",
    "conv-6": "conv relu valid relu max " * 3 + "flat dense relu dense",
    "norm-5": "conv norm relu conv norm relu max " * 2 + "conv norm relu mean dense relu dense",
    "elu-norm-6": "conv elu norm conv elu norm max " * 3 + "flat dense",
    "norm-elu-6": "conv norm elu conv norm elu max " * 3 + "flat dense",
    "norm-6": "conv norm relu conv norm relu max " * 3 + "flat" + " dense norm relu" * 2 + " dense",
    "resnet-20": "conv norm relu " + "residual " * 9 + "mean dense",
    "wrn-16": "conv " + "preactivated " * 6 + "norm relu mean dense",
}


def _conv(x: Tensor, layers: Layers, stride: int = 1, *, padded: bool = True) -> Tensor:
    layer = layers.popleft()
    padding = layer["weight"].shape[-1] // 2 * padded
    return functional.conv2d(x, layer["weight"], layer.get("bias"), stride, padding)


def _norm(x: Tensor, layers: Layers) -> Tensor:
    layer = layers.popleft()
    names = "running_mean", "running_var", "weight", "bias"
    return functional.batch_norm(x, *(layer[name] for name in names))


def _dense(x: Tensor, layers: Layers) -> Tensor:
    layer = layers.popleft()
    return functional.linear(x, layer["weight"], layer.get("bias"))


def _added_channels(conv: Layer) -> int:
    """A block that adds channels also halves the sides."""
    return int(conv["weight"].shape[0] - conv["weight"].shape[1])


def _residual(x: Tensor, layers: Layers) -> Tensor:
    added = _added_channels(layers[0])
    inner = _norm(_conv(x, layers, 2 if added else 1), layers).relu()
    inner = _norm(_conv(inner, layers), layers)
    if added:
        x = functional.pad(x[:, :, ::2, ::2], (0, 0, 0, 0, added // 2, added // 2))
    return (x + inner).relu()


def _preactivated(x: Tensor, layers: Layers) -> Tensor:
    active = _norm(x, layers).relu()
    added = _added_channels(layers[0])
    inner = _conv(_norm(_conv(active, layers, 2 if added else 1), layers).relu(), layers)
    return inner + (_conv(active, layers, 2) if added else x)


def _unused(x: Tensor, layers: Layers) -> Tensor:
    layers.popleft()
    return x


_STEPS: dict[str, Callable[[Tensor, Layers], Tensor]] = {
    "conv": _conv,
    "valid": partial(_conv, padded=False),
    "norm": _norm,
    "dense": _dense,
    "residual": _residual,
    "preactivated": _preactivated,
    "unused": _unused,
    "relu": lambda x, _: x.relu(),
    "elu": lambda x, _: functional.elu(x),
    "softmax": lambda x, _: x.softmax(1),
    "max": lambda x, _: functional.max_pool2d(x, 2),
    "average": lambda x, _: functional.avg_pool2d(x, 2),
    "mean": lambda x, _: functional.adaptive_avg_pool2d(x, 1).flatten(1),
    "flat": lambda x, _: x.flatten(1),
}


class Network(nn.Module):
    def __init__(self, name: str, layers: list[Layer]) -> None:
        super().__init__()
        self.steps, self.layers = NETWORKS[name].split(), layers

    def forward(self, x: Tensor) -> Tensor:
        layers = deque(self.layers)
        for step in self.steps:
            x = _STEPS[step](x, layers)
        if layers:
            raise ValueError(f"{len(layers)} layers of the file are left over")
        return x
