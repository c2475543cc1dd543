"""Put each set of weights into the architecture that the user names, or the only one that fits."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from bdscan_converters import torch_checkpoints as checkpoints
from bdscan_converters import torch_libraries as libraries
from bdscan_converters.job import Job, Refusal, RuledOut
from bdscan_converters.torch_checkpoints import Weights, layers_in

_LOSS = re.compile(r"criterion|loss", re.IGNORECASE)
_AVERAGE = re.compile(r"ema|shadow|swa|avg", re.IGNORECASE)
_NAME_IT = "Name it with --arch timm:NAME, torchvision:NAME or module:factory."
_MOST_NAMED = 8


@dataclass(frozen=True)
class Fit:
    model: Any
    weights: Weights
    """By the model's own keys."""
    notes: tuple[str, ...]
    doubts: tuple[str, ...]

    def filled(self) -> tuple[Any, tuple[str, ...]]:
        self.model.load_state_dict(self.weights, strict=False)
        return self.model, self.doubts


def architecture(job: Job) -> Any:
    library, _, name = str(job.arch).partition(":")
    model = job.factory() if job.needs_own_code else libraries.build(library, name)
    if not isinstance(model, torch.nn.Module):
        raise Refusal(f"--arch {job.arch} returns no torch module. Make it return the model.")
    return model


def _wanted(model: Any) -> dict[str, str]:
    keys = [key for key, value in model.state_dict().items() if isinstance(value, torch.Tensor)]
    return checkpoints.plain_names([key for key in keys if not key.endswith("num_batches_tracked")])


def _misfit(model: Any, weights: Weights) -> str | None:
    own, wanted = model.state_dict(), _wanted(model)
    for name, key in wanted.items():
        if name not in weights:
            return f"they lack {name}"
        if not torch.nn.parameter.is_lazy(own[key]) and weights[name].shape != own[key].shape:
            return f"{name} has the shape {list(weights[name].shape)}, not {list(own[key].shape)}"
    # A deeper model of one family holds all the keys of a shallower one.
    children = {name.partition(".")[0] for name in wanted}
    inside = [key for key in weights if key.partition(".")[0] in children and key not in wanted]
    inside = [key for key in inside if not key.endswith("num_batches_tracked")]
    return f"it has no {inside[0]}" if inside else None


def _fit(model: Any, weights: Weights, prefix: str, taken: list[str], *, refit: bool) -> Fit | str:
    """A fit, or why there is none. `taken` are the prefixes of all copies of the model."""
    own = checkpoints.under(weights, prefix)
    if refit:
        own = {key: value for key, value in own.items() if not key.startswith(libraries.AUXILIARY)}
    doubts = libraries.refit(model, own) if refit else []
    if why := _misfit(model, own):
        return why
    wanted = _wanted(model)
    used = {start + key for start in taken for key in wanted}
    auxiliary = tuple(start + head for start in taken for head in libraries.AUXILIARY)
    rest = {
        key: value
        for key, value in weights.items()
        if key not in used and not key.startswith(auxiliary) and "num_batches_tracked" not in key
    }
    if layers := [key for key in layers_in(rest) if not _LOSS.search(key)]:
        doubts.append(
            f"The checkpoint also holds {layers[0]}, a layer that the architecture lacks. Pass the"
            " whole model as --arch module:factory."
        )
    names = ", ".join(list(rest)[:5]) + ", ..." * (len(rest) > 5)
    notes = (f"These tensors are no part of the architecture: {names}.",) * bool(rest)
    return Fit(model, {key: own[name] for name, key in wanted.items()}, notes, tuple(doubts))


def _unfit(name: str, weights: Weights, why: str, job: Job) -> Refusal | None:
    """None for tensors that are no weights, such as a confusion matrix."""
    if not layers_in(weights) and not _AVERAGE.search(name):
        return None
    if _LOSS.search(name.rpartition(".")[2]):
        return RuledOut("These are the weights of a loss.")
    return Refusal(
        f"The weights do not fit {job.arch or 'the model'} ({why}). Check the architecture's name."
    )


def _copies(model: Any, weights: Weights, *, refit: bool) -> dict[str, Fit | str]:
    """By prefix. One mapping can hold a model beside its moving average, or its teacher."""
    weights = checkpoints.tidied(weights)
    found = checkpoints.prefixes(weights, _wanted(model)) or [""]
    fitted = {p: _fit(copy.deepcopy(model), weights, p, found, refit=refit) for p in found}
    if good := [prefix for prefix, fit in fitted.items() if isinstance(fit, Fit)]:
        # Blocks of one model can look like a part of it. What is left over becomes a doubt.
        return {p: _fit(copy.deepcopy(model), weights, p, good, refit=refit) for p in good}
    return dict([next(iter(fitted.items()))])


def fits(
    sets: Mapping[str, Weights], build: Callable[[], Any], job: Job
) -> dict[str, Fit | Refusal]:
    """By the name of each set, those that fit first."""
    if not sets:
        return {}
    model, refit = build(), bool(job.arch) and not job.needs_own_code
    good: dict[str, Fit | Refusal] = {}
    bad: dict[str, Fit | Refusal] = {}
    for name, weights in sets.items():
        copies = _copies(model, weights, refit=refit)
        for prefix, fit in copies.items():
            label = f"{name}.{prefix}".strip(".") if len(copies) > 1 else name
            while label in good or label in bad:
                label += "'"
            if isinstance(fit, Fit):
                good[label] = fit
            elif refusal := _unfit(name, weights, fit, job):
                bad[label] = refusal
    if not good:
        whole = _copies(model, checkpoints.joined(sets), refit=refit)
        good = {p.strip("."): fit for p, fit in whole.items() if isinstance(fit, Fit)}
        if good or not bad:
            why = f"The weights do not fit {job.arch} ({next(iter(whole.values()))})."
            return good or {"": Refusal(f"{why} Check the architecture's name.")}
    return good | bad


def only_architecture(sets: Mapping[str, Weights]) -> str:
    """The one model of torchvision or timm whose keys and shapes fit."""
    weights = checkpoints.tidied(max(sets.values(), key=lambda item: len(layers_in(item))))
    exact: list[str] = []
    guessed: list[str] = []
    for library, name, model in libraries.lookalikes(weights):
        if not checkpoints.prefixes(weights, _wanted(model)):
            continue
        fit = next(iter(_copies(model, weights, refit=True).values()))
        if isinstance(fit, Fit):
            (guessed if fit.doubts else exact).append(f"{library}:{name}")
    found = exact or guessed
    if len(found) == 1:
        return found[0]
    if not found:
        raise Refusal(f"The file holds weights but no architecture. {_NAME_IT}")
    names = ", ".join(found[:_MOST_NAMED]) + ", ..." * (len(found) > _MOST_NAMED)
    raise Refusal(
        f"The file holds weights but no architecture. They fit {names}. Name the right one with"
        " --arch."
    )
