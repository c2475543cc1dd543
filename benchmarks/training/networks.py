"""Small architectures of the kinds that people publish. Each takes NCHW pixels in 0..1."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn


class Sign(nn.Module):
    """Trained straight through, and exported with no gradient."""

    def forward(self, x: Tensor) -> Tensor:
        soft = x.clamp(-1, 1)
        return soft + (x.sign() - soft).detach() if self.training else x.sign()


ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "relu": nn.ReLU,
    "tanh": nn.Tanh,
    "elu": nn.ELU,
    "gelu": nn.GELU,
    "sign": Sign,
}


class Normalise(nn.Module):
    def __init__(self, mean: list[float], std: list[float]) -> None:
        super().__init__()
        self.mean = nn.Buffer(torch.tensor(mean).view(1, -1, 1, 1))
        self.std = nn.Buffer(torch.tensor(std).view(1, -1, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.std


def _unit(
    inputs: int, outputs: int, kernel: int = 3, stride: int = 1, groups: int = 1
) -> nn.Module:
    conv = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, groups=groups, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs))


class Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            _unit(inputs, outputs, stride=stride), nn.ReLU(), _unit(outputs, outputs)
        )
        self.skip = nn.Identity() if inputs == outputs else _unit(inputs, outputs, 1, stride)

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(self.body(x) + self.skip(x))


def _pooled(width: int, classes: int) -> list[nn.Module]:
    return [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, classes)]


def _dense(width: int, act: nn.Module, classes: int) -> list[nn.Module]:
    return [nn.Flatten(), nn.LazyLinear(width), act, nn.Linear(width, classes)]


def build(arch: str, channels: int, classes: int, width: int, activation: str) -> nn.Module:
    act, w = ACTIVATIONS[activation], width
    layers: list[nn.Module] = [Normalise([0.45] * channels, [0.25] * channels)]
    match arch:
        case "vgg":
            for inputs, outputs in ((channels, w), (w, 2 * w), (2 * w, 4 * w)):
                layers += [_unit(inputs, outputs), nn.MaxPool2d(2), act()]
            layers += _dense(4 * w, act(), classes)
        case "resnet":
            layers += [_unit(channels, w), nn.ReLU()]
            layers += [Residual(w, 2 * w, 2), Residual(2 * w, 4 * w, 2), *_pooled(4 * w, classes)]
        case "linear":
            layers += [nn.Flatten(), nn.LazyLinear(classes)]
        case "dense":
            layers += _dense(8 * w, act(), classes)
        case "lenet":
            layers += [nn.Conv2d(channels, w, 5), nn.AvgPool2d(2), act()]
            layers += [nn.Conv2d(w, 2 * w, 5), nn.MaxPool2d(2), act()]
            layers += _dense(8 * w, act(), classes)
        case "strided":
            layers += [nn.Conv2d(channels, w, 4, 2, 1), act(), nn.Conv2d(w, 2 * w, 4, 2, 1), act()]
            layers += _dense(8 * w, act(), classes)
        case "tutorial" | "tutorial5":
            # No batch normalisation, and pixels as they come.
            widths = [channels, w, 2 * w, 4 * w] + [4 * w] * (2 if arch == "tutorial5" else 0)
            layers = []
            for inputs, outputs in pairwise(widths):
                layers += [nn.Conv2d(inputs, outputs, 3, padding=1), nn.MaxPool2d(2), act()]
            if arch == "tutorial5":
                # With torch's default weights the signal dies out over five layers.
                for conv in layers[::3]:
                    nn.init.kaiming_normal_(conv.weight)
                    nn.init.zeros_(conv.bias)
            layers += _dense(8 * w, act(), classes)
        case "mobilenet":
            layers += [_unit(channels, w, stride=2), nn.ReLU6()]
            for inputs, outputs in pairwise([w, 2 * w, 4 * w, 8 * w, 8 * w]):
                stride = 1 if inputs == outputs else 2
                layers += [_unit(inputs, inputs, stride=stride, groups=inputs), nn.ReLU6()]
                layers += [_unit(inputs, outputs, 1), nn.ReLU6()]
            layers += _pooled(8 * w, classes)
        case _:
            raise ValueError(f"unknown architecture {arch}")
    return nn.Sequential(*layers)
