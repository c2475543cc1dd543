"""Put a state dict into the architecture that the user names."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

import torch

from bdscan_converters.job import Job, Refusal

_WRAPPERS = ("state_dict", "model_state_dict", "model", "net", "network", "module", "weights")


def unwrap(loaded: Any) -> Any:
    """The model or its weights, out of a training checkpoint."""
    if isinstance(loaded, torch.nn.Module):
        return loaded
    if not isinstance(loaded, Mapping) or not loaded:
        raise Refusal("The file holds neither a torch model nor its weights. Check the file.")
    for key in _WRAPPERS:
        if isinstance(loaded.get(key), (Mapping, torch.nn.Module)):
            return unwrap(loaded[key])
    return {key: value for key, value in loaded.items() if isinstance(value, torch.Tensor)}


def _renamed(weights: dict[str, Any], wanted: Mapping[str, Any]) -> dict[str, Any]:
    """Without the prefixes that DataParallel, torch.compile and training wrappers add."""
    while weights and not set(weights) & set(wanted):
        prefix, dot, _ = os.path.commonprefix(list(weights)).partition(".")  # noqa: RUF071
        if not dot:
            break
        weights = {key[len(prefix) + 1 :]: value for key, value in weights.items()}
    return weights


def from_library(library: str, name: str, **options: Any) -> Any:
    if library == "timm":
        import timm

        # A name with a source, such as hf-hub:, would be downloaded.
        if ":" not in name and timm.is_model(name):
            return timm.create_model(name, pretrained=False, **options)
    else:
        import torchvision

        if name.lower() in torchvision.models.list_models(torchvision.models):
            return torchvision.models.get_model(name, weights=None, **options)
    raise Refusal(f"{library} has no classifier called {name!r}. Check the name after --arch.")


def _sized_like(library: str, name: str, weights: dict[str, Any]) -> Any:
    """The library's model with as many classes, and colours, as the weights have."""
    model = from_library(library, name)
    own = model.state_dict()
    weights = _renamed(weights, own)
    layers = [key for key, value in own.items() if key.endswith("weight") and value.ndim > 1]
    first, last, options = layers[0], layers[-1], {}
    if last in weights and len(weights[last]) != len(own[last]):
        options["num_classes"] = len(weights[last])
    if library == "timm" and first in weights and weights[first].shape[1] != own[first].shape[1]:
        options["in_chans"] = weights[first].shape[1]
    return from_library(library, name, **options) if options else model


def build(job: Job, weights: dict[str, Any]) -> Any:
    library, _, name = str(job.arch).partition(":")
    known = library in ("timm", "torchvision")
    model = _sized_like(library, name, weights) if known else job.factory()
    if not isinstance(model, torch.nn.Module):
        raise Refusal(f"--arch {job.arch} returns no torch module. Make it return the model.")
    fill(model, weights, str(job.arch))
    return model


def fill(model: Any, weights: dict[str, Any], name: str) -> None:
    try:
        model.load_state_dict(_renamed(weights, model.state_dict()))
    except RuntimeError as error:
        detail = " ".join(str(error).split()[6:])[:160]
        raise Refusal(
            f"The weights do not fit {name} ({detail}). Check the architecture's name."
        ) from error
