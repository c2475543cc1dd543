"""Architectures of torchvision and timm: build one, change it to fit weights, or find it."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from bdscan_converters.job import Refusal
from bdscan_converters.torch_checkpoints import Weights, layers_in

LIBRARIES = ("torchvision", "timm")
# Heads that only help in training.
AUXILIARY = ("aux1.", "aux2.", "AuxLogits.")
_WITHOUT_AUXILIARY = {"aux_logits": False, "init_weights": False}
# No classifier of theirs has fewer layers, and no replaced stem and head have more.
_FEWEST_LAYERS, _MOST_REPLACED = 8, 4
_FACTORY = "To be sure, pass the model's own code as --arch module:factory."


def _names(library: str) -> list[str]:
    module = importlib.import_module(library)
    names = module.list_models() if library == "timm" else module.models.list_models(module.models)
    return list(names)


def build(library: str, name: str, **options: Any) -> Any:
    module = importlib.import_module(library)
    # A name with a source, such as hf-hub:, would be downloaded.
    if library == "timm" and ":" not in name and module.is_model(name):
        return module.create_model(name, pretrained=False, **options)
    if library == "torchvision" and name.lower() in _names(library):
        options |= _WITHOUT_AUXILIARY if name.lower() in ("googlenet", "inception_v3") else {}
        return module.models.get_model(name, weights=None, **options)
    raise Refusal(f"{library} has no classifier called {name!r}. Check the name after --arch.")


def declared_by_timm(config: dict[str, Any]) -> dict[str, Any]:
    """From a model's `pretrained_cfg`."""
    data = importlib.import_module("timm.data").resolve_data_config(pretrained_cfg=config)
    return {
        "origin": "timm's pretrained_cfg",
        "size": list(data["input_size"][1:]),
        "mean": list(data["mean"]),
        "std": list(data["std"]),
        "crop": data["crop_pct"],
        "squash": data["crop_mode"] == "squash",
        "border": data["crop_mode"] == "border",
        "filter": data["interpolation"],
    }


def _refit_stem(model: Any, name: str, weights: Weights) -> list[str]:
    old, weight = model.get_submodule(name), weights.get(f"{name}.weight")
    if not isinstance(old, nn.Conv2d) or weight is None or weight.ndim != 4:
        return []
    if weight.shape == old.weight.shape and (f"{name}.bias" in weights) == (old.bias is not None):
        return []
    if len(weight) != old.out_channels:
        return []
    doubts, kernel = [], tuple(weight.shape[2:])
    if kernel != old.kernel_size:
        old.kernel_size, old.stride, old.padding = kernel, (1, 1), tuple(k // 2 for k in kernel)
        if hasattr(model, "maxpool"):
            model.maxpool = nn.Identity()
        doubts.append(
            "The first convolution was replaced, and weights do not tell its stride. It was taken"
            f" to be 1, with no pooling behind it, as is usual for small images. {_FACTORY}"
        )
    old.in_channels, old.weight = weight.shape[1], nn.Parameter(torch.empty(weight.shape))
    old.bias = nn.Parameter(torch.empty(len(weight))) if f"{name}.bias" in weights else None
    return doubts


def _dense(name: str, weights: Weights) -> Any:
    weight = weights.get(f"{name}.weight")
    if weight is not None and weight.ndim == 2:
        return nn.Linear(weight.shape[1], len(weight), bias=f"{name}.bias" in weights)
    if weight is not None and f"{name}.running_mean" in weights:
        return nn.BatchNorm1d(len(weight))
    return None


def _head(name: str, weights: Weights) -> Any:
    """A Linear, or a Sequential in which only the layers with weights can be seen."""
    if layer := _dense(name, weights):
        return layer
    steps = {
        key[len(name) + 1 :].partition(".")[0] for key in weights if key.startswith(f"{name}.")
    }
    numbers = sorted(int(step) for step in steps if step.isdecimal() and len(step) < 3)
    layers = {number: _dense(f"{name}.{number}", weights) for number in numbers}
    if not layers or None in layers.values():
        return None
    between = range(numbers[0] + 1, numbers[-1])
    gaps = ((i, nn.ReLU() if i in between else nn.Identity()) for i in range(numbers[-1] + 1))
    return nn.Sequential(*(layers.get(i, gap) for i, gap in gaps))


def _shapes(weights: Weights, name: str) -> dict[str, Any]:
    return {key: value.shape for key, value in weights.items() if key.startswith(f"{name}.")}


def _refit_head(model: Any, last: str, weights: Weights) -> list[str]:
    own, name = model.state_dict(), last
    parent = last.rpartition(".")[0]
    if parent and type(model.get_submodule(parent)) is nn.Sequential:
        mine, theirs = (
            _shapes(w, parent).items() - _shapes(w, last).items() for w in (own, weights)
        )
        name = last if mine == theirs else parent
    if _shapes(own, name) == _shapes(weights, name) or (head := _head(name, weights)) is None:
        return []
    model.set_submodule(name, head)
    if not any(isinstance(layer, nn.ReLU) for layer in head.modules()):
        return []
    return [
        "The head was replaced, and weights do not tell what lies between its layers. That was"
        f" taken to be ReLU. {_FACTORY}"
    ]


def refit(model: Any, weights: Weights) -> list[str]:
    """Give the model the stem, head and classes of the weights. Returns what had to be guessed."""
    own = model.state_dict()
    first, *_, last = layers_in(own)
    for key in layers_in(own):  # some have two heads, or a convolution for one
        if key in weights and len(own[key]) == len(own[last]) != len(weights[key]):
            name = key.removesuffix(".weight")
            layer, is_head = model.get_submodule(name), key == last or "head" in name
            if is_head and weights[key].shape[1:] == own[key].shape[1:]:
                layer.weight = nn.Parameter(torch.empty(weights[key].shape))
                if layer.bias is not None:
                    layer.bias = nn.Parameter(torch.empty(len(weights[key])))
    stem, head = (key.rpartition(".")[0] for key in (first, last))
    return _refit_stem(model, stem, weights) + _refit_head(model, head, weights)


class _Misfit(Exception):
    pass


def lookalikes(weights: Weights) -> Iterator[tuple[str, str, Any]]:
    """The models, without values, most of whose layers have a shape that the weights have.

    There are over a thousand, so each is given up at its first few layers that do not.
    """
    if len(layers_in(weights)) < _FEWEST_LAYERS:
        return
    shapes, misses = {value.shape for value in weights.values()}, []

    def watch(module: Any, name: str, value: Any) -> None:
        if value is not None and value.ndim > 1 and value.shape not in shapes:
            misses.append(name)
            if len(misses) > _MOST_REPLACED:
                raise _Misfit

    def attempt(library: str, name: str, device: str) -> Any:
        misses.clear()
        hook = nn.modules.module.register_module_parameter_registration_hook(watch)
        with hook, torch.device(device), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return build(library, name)

    for library in LIBRARIES:
        for name in _names(library):
            for device in ("meta", "cpu"):  # a few compute their widths with tensors
                try:
                    model = attempt(library, name, device)
                except _Misfit:
                    break
                except Exception:
                    continue
                yield library, name, model
                break
