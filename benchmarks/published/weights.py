"""Export PyTorch weights to ONNX, in the network that their row names."""

import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, serialization

from bdscan.errors import first_line
from benchmarks.published.networks import Layer, Network
from benchmarks.published.rows import LeftOut, Row
from benchmarks.training import fit


class _Inert:
    """Stands for each class of a model that was pickled whole, and only keeps its attributes."""


def _load(file: Path) -> Any:
    try:
        return torch.load(file, "cpu", weights_only=True)
    except pickle.UnpicklingError:
        names = serialization.get_unsafe_globals_in_checkpoint(file)
    with serialization.safe_globals([(_Inert, name) for name in names]):
        return torch.load(file, "cpu", weights_only=True)


def _tensors(content: Any, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    """Of a pickled model, a state dict, or a checkpoint whose first dict is one."""
    if isinstance(content, _Inert):
        own = vars(content)
        for name, tensor in (own["_parameters"] | own["_buffers"]).items():
            if tensor is not None:
                yield prefix + name, tensor
        for name, module in own["_modules"].items():
            yield from _tensors(module, f"{prefix}{name}.")
    else:
        yield from next((v for v in content.values() if isinstance(v, dict)), content).items()


def _layers(file: Path) -> list[Layer]:
    """Those with weights, in the file's order. One that it has under several names counts once."""
    named: dict[str, Layer] = {}
    for key, tensor in _tensors(_load(file)):
        layer, _, name = key.rpartition(".")
        named.setdefault(layer, {})[name] = tensor.detach()
    weighted = (layer for layer in named.values() if "weight" in layer)
    return list({layer["weight"].data_ptr(): layer for layer in weighted}.values())


def export(row: Row, weights: Path, output: Path) -> None:
    try:
        layers, side = _layers(weights), row["side"]
        first = layers[0]["weight"]
        channels = first.shape[1] // (side**2 if first.ndim == 2 else 1)
        example = torch.zeros(2, channels, side, side)
        fit.export(Network(row["network"], layers).eval(), example, output)
    except (pickle.UnpicklingError, LookupError, RuntimeError, ValueError) as error:
        raise LeftOut(f"it does not load as {row['network']}: {first_line(error)}") from error
