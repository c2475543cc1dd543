"""The sets of weights in a checkpoint, as training leaves them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import torch

Weights = dict[str, Any]

# In the order in which timm, and then most training scripts, look for them.
_USUAL = ("state_dict_ema", "model_ema", "state_dict", "model_state_dict", "model", "net")
# DataParallel and torch.compile add these to a name, at any depth.
_WRAPPER = re.compile(r"(?<![^.])(module|_orig_mod)\.")
_FLOP_COUNTERS = ("total_ops", "total_params")
_DEEPEST = 8


def _inner(item: Any) -> list[tuple[str, Any]]:
    if isinstance(item, Mapping):
        is_optimiser = "param_groups" in item and "state" in item
        return [] if is_optimiser else [(str(key), value) for key, value in item.items()]
    return [(str(i), v) for i, v in enumerate(item)] if isinstance(item, (list, tuple)) else []


def _walk(item: Any, path: tuple[str, ...], seen: set[int]) -> Iterator[tuple[str, Any]]:
    if id(item) in seen or len(path) > _DEEPEST:
        return
    if isinstance(item, torch.nn.Module):
        seen.add(id(item))
        if next(item.parameters(), None) is not None or not path:
            yield ".".join(path), item
    elif inner := _inner(item):
        seen.add(id(item))
        tensors = {key: value for key, value in inner if isinstance(value, torch.Tensor)}
        if any(value.ndim > 1 or key.endswith("weight") for key, value in tensors.items()):
            yield ".".join(path), tensors
        for key, value in inner:
            yield from _walk(value, (*path, key), seen)


def sets_in(loaded: Any) -> dict[str, Any]:
    """Each module and each mapping of tensors, by where it is, the likeliest first."""
    found: dict[str, Any] = {}
    for name, item in _walk(loaded, (), set()):
        while name in found:  # a key with a dot can spell another's path
            name += "'"
        found[name] = item
    order = sorted(found, key=lambda name: _USUAL.index(name) if name in _USUAL else len(_USUAL))
    return {name: found[name] for name in order}


def joined(sets: Mapping[str, Weights]) -> Weights:
    """For a model whose parts were saved under a key each."""
    return {f"{name}.{key}".lstrip("."): v for name, s in sets.items() for key, v in s.items()}


def tidied(weights: Weights) -> Weights:
    """With pruning's masks applied, and without what wrappers and profilers add."""
    weights = {key: v for key, v in weights.items() if not key.endswith(_FLOP_COUNTERS)}
    for key in [key.removesuffix("_orig") for key in weights if key.endswith("_orig")]:
        if f"{key}_mask" in weights:
            weights[key] = weights.pop(f"{key}_orig") * weights.pop(f"{key}_mask")
    plain = {_WRAPPER.sub("", key): value for key, value in weights.items()}
    return plain if len(plain) == len(weights) else weights


def plain_names(keys: Collection[str]) -> dict[str, str]:
    """A model's own keys, by the name that `tidied` gives them."""
    names = {_WRAPPER.sub("", key): key for key in keys}
    for name in list(names):
        if name.endswith("_orig") and f"{name.removesuffix('_orig')}_mask" in names:
            names[name.removesuffix("_orig")] = names.pop(name)
            del names[f"{name.removesuffix('_orig')}_mask"]
    return names


def prefixes(weights: Weights, wanted: Collection[str]) -> list[str]:
    """Those under which at least half of the wanted keys are, without those inside others."""
    counts: dict[str, int] = {}
    for key in weights:
        for start in (0, *(match.end() for match in re.finditer(r"\.", key))):
            if key[start:] in wanted:
                counts[key[:start]] = counts.get(key[:start], 0) + 1
    return [prefix for prefix, count in counts.items() if 2 * count >= len(wanted)]


def under(weights: Weights, prefix: str) -> Weights:
    return {key[len(prefix) :]: value for key, value in weights.items() if key.startswith(prefix)}


def layers_in(weights: Mapping[str, Any]) -> list[str]:
    """The keys of convolutions and dense layers, in order."""
    return [key for key, value in weights.items() if key.endswith("weight") and value.ndim > 1]
