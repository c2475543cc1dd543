"""PyTorch: exported programs, TorchScript, pickled modules, and weights with an architecture."""

from __future__ import annotations

import contextlib
import copy
import io
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from bdscan_converters import torch_checkpoints, torch_libraries, torch_pickles, torch_weights
from bdscan_converters.job import (
    OPSET,
    Choices,
    Converted,
    Job,
    Refusal,
    RuledOut,
    first_that_runs,
    in_batches,
    probes,
)
from bdscan_converters.torch_pickles import SAFE


def _tensors(output: Any) -> list[Any]:
    if isinstance(output, Mapping):
        output = [output["logits"]] if "logits" in output else list(output.values())
    if isinstance(output, (list, tuple)):
        return [tensor for item in output for tensor in _tensors(item)]
    return [output] if isinstance(output, torch.Tensor) else []


class _Scores(torch.nn.Module):  # type: ignore[misc]
    """Exporters take tensors, not the records that some models return."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = model

    def forward(self, image: Any) -> Any:
        return tuple(_tensors(self.model(image)))


def _outputs(model: Any, x: Any) -> list[Any]:
    with torch.no_grad():
        # A copy, since some models normalise their input in place.
        return [tensor.float().numpy() for tensor in _tensors(model(torch.tensor(x)))]


def _traced(model: Any, example: Any) -> bytes:
    file = io.BytesIO()
    torch.onnx.export(
        model,
        (example,),
        file,
        input_names=["image"],
        dynamic_axes={"image": {0: "N"}},
        opset_version=OPSET,
        dynamo=False,
    )
    return file.getvalue()


def _captured(model: Any, *arguments: Any, **options: Any) -> bytes:
    program = torch.onnx.export(
        model, *arguments, opset_version=OPSET, dynamo=True, verbose=False, **options
    )
    return bytes(program.model_proto.SerializeToString())


def _export(model: Any, example: Any) -> bytes:
    """The tracing exporter is several times faster, and the only one that takes TorchScript."""
    if isinstance(model, torch.jit.ScriptModule):
        return _traced(model, example)
    wrapped = _Scores(model).eval()
    with contextlib.suppress(Exception):
        return _traced(wrapped, example.clone())
    return _captured(wrapped, (example,), dynamic_shapes=({0: torch.export.Dim.AUTO},))


def export(model: Any, job: Job, declared: dict[str, Any] | None = None) -> Converted:
    declared = dict(declared or {})
    model = model.float().eval()
    images = job.shapes(channels_first=True, declared=declared.get("size"))
    shapes = images + [(math.prod(shape),) for shape in images]
    x = probes(first_that_runs(shapes, lambda x: _outputs(model, x)), count=3)
    declared.pop("size", None)  # the graph now fixes it
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        content = _export(model, torch.tensor(x[:2]))
    return Converted(content, x, _outputs(model, x), declared=declared)


def live(model: Any, job: Job) -> Converted:
    """The caller's module keeps its device and its training mode."""
    model = model.module if isinstance(model, torch.nn.DataParallel) else model
    return export(copy.deepcopy(model).cpu(), job)


def _program(job: Job) -> Converted:
    job.require_trust("an exported program (.pt2)", SAFE)
    with Path(job.path).open("rb") as file:
        program = torch.export.load(file)
    name = program.graph_signature.user_inputs[0]
    [example] = [node.meta["val"] for node in program.graph.nodes if node.name == name]
    batch, *shape = map(int, example.shape)
    x = probes(tuple(shape), count=3 * batch)
    outputs = in_batches(partial(_outputs, program.module()), x, batch)
    return Converted(_captured(program), x, outputs)


def _filled(fit: torch_weights.Fit, job: Job, notes: tuple[str, ...]) -> Converted:
    model, doubts = fit.filled()
    declared = {}
    if str(job.arch).startswith("timm:"):
        config = model.pretrained_cfg
        # Without a tag the name is only of a shape, which may have been trained on anything.
        if "." in str(job.arch):
            declared = torch_libraries.declared_by_timm(config)
        elif config.get("fixed_input_size"):
            declared = {"size": list(config["input_size"][1:])}
    return replace(export(model, job, declared), notes=(*notes, *fit.notes), doubts=doubts)


def _refuse(refusal: Refusal) -> Converted:
    raise refusal


def _checkpoint(job: Job, loaded: Any, notes: tuple[str, ...]) -> Choices:
    sets = torch_checkpoints.sets_in(loaded)
    if not sets:
        raise RuledOut("The file holds neither a torch model nor its weights. Check the file.")
    modules = {name: item for name, item in sets.items() if isinstance(item, torch.nn.Module)}
    weights = {name: item for name, item in sets.items() if name not in modules}
    models = {name: partial(live, module, job) for name, module in modules.items()}
    if modules and not job.arch:
        fits = torch_weights.fits(
            weights, partial(copy.deepcopy, next(iter(modules.values()))), job
        )
    else:
        if not job.arch:
            job = replace(job, arch=torch_weights.only_architecture(weights))
            notes += (f"The weights were put into {job.arch}, the only architecture that fits.",)
        fits = torch_weights.fits(weights, partial(torch_weights.architecture, job), job)
    for name, fit in fits.items():
        is_refusal = isinstance(fit, Refusal)
        models[name] = partial(_refuse, fit) if is_refusal else partial(_filled, fit, job, notes)  # type: ignore[arg-type]
    return Choices(dict(models))


def run(job: Job) -> Converted | Choices:
    if job.kind == "pt2":
        return _program(job)
    if job.kind == "torchscript":
        job.require_trust("TorchScript", SAFE)
        return export(torch.jit.load(job.path, "cpu"), job)
    if job.kind == "safetensors":
        from safetensors.torch import load_file

        return _checkpoint(job, load_file(job.path), ())
    return _checkpoint(job, *torch_pickles.load(job, Path(job.path)))
