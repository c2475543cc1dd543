"""PyTorch: exported programs, TorchScript, pickled modules, and weights with an architecture."""

from __future__ import annotations

import contextlib
import copy
import io
import math
import pickle
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch

from bdscan_converters import torch_weights
from bdscan_converters.job import (
    OPSET,
    Converted,
    Job,
    Refusal,
    first_that_runs,
    in_batches,
    probes,
)

SAFE = "ONNX, or as safetensors with --arch"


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
    images = job.shapes(channels_first=True, declared=declared.pop("size", None))
    shapes = images + [(math.prod(shape),) for shape in images]
    x = probes(first_that_runs(shapes, lambda x: _outputs(model, x)), count=3)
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


def unpickle(job: Job) -> Any:
    """Tensors and plain containers load without running code. Anything else needs trust."""
    if torch.__version__ < "2.10":
        job.require_trust("a pickle, and torch before 2.10 cannot load one safely", SAFE)
    with Path(job.path).open("rb") as file:
        try:
            return torch.load(file, "cpu", weights_only=True)
        except pickle.UnpicklingError:
            job.require_trust("pickled Python objects", SAFE)
        file.seek(0)
        job.allow_imports()
        return torch.load(file, "cpu", weights_only=False)


def run(job: Job) -> Converted:
    if job.kind == "pt2":
        return _program(job)
    if job.kind == "torchscript":
        job.require_trust("TorchScript", SAFE)
        return export(torch.jit.load(job.path, "cpu"), job)
    if job.kind == "safetensors":
        from safetensors.torch import load_file

        loaded = load_file(job.path)
    else:
        loaded = unpickle(job)
    loaded = torch_weights.unwrap(loaded)
    if isinstance(loaded, torch.nn.Module):
        return live(loaded, job)
    if not job.arch:
        raise Refusal(
            "The file holds weights but no architecture. Name it with --arch timm:NAME,"
            " torchvision:NAME or module:factory."
        )
    return export(torch_weights.build(job, loaded), job)
