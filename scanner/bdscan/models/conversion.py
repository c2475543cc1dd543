"""Convert a model of any framework to ONNX, through a cache keyed by content."""

import contextlib
import hashlib
import json
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from bdscan.errors import ScanError, first_line
from bdscan.graph.load import load
from bdscan.images import configs
from bdscan.images.declared import Declared
from bdscan.models import child
from bdscan.models.delivery import NotScanned, Part, Resolved
from bdscan.models.parts import configs_of
from bdscan.models.verify import verified
from bdscan.settings import Settings
from bdscan.support import files
from bdscan_converters.job import PROBE_PICTURE, Job, Refusal
from bdscan_converters.run import store

_LIVE = {"torch": "from_torch", "keras": "from_keras", "tf_keras": "from_keras"}
_LIVE |= {"sklearn": "from_sklearn"}
# These always say what size of image they take, so the user's images have no part in the cache key.
_FIXED_SIZE = ("tflite", "pt2", "skops", "pickle", "huggingface")

Answer = dict[str, Any]
"""On one set of weights. See `bdscan_converters.run`."""


def job_for(converter: str, settings: Settings, likely_size: int | None = None) -> Job:
    return Job(
        converter,
        arch=settings.arch,
        weights=settings.weights,
        trust_code=settings.trust_code,
        size=list(settings.size) if settings.size else None,
        likely_size=[likely_size] if likely_size else None,
    )


def _described(blank: Resolved, answer: Answer, beside: Sequence[Path] = ()) -> Resolved:
    metadata, processor = blank.model.metadata_props, None
    if answer["declared"]:
        with contextlib.suppress(ValidationError):  # the configs are read again, and that is said
            metadata.update(Declared(**answer["declared"]).as_metadata())
    if own := answer["processor"]:
        processor = configs.Processor(own["config"], np.array(own["pixel_values"], np.float32))
    configs.declare(metadata, beside, processor)
    notes, doubts = tuple(answer["notes"]), tuple(answer["doubts"])
    return replace(blank, weights=answer.get("weights"), notes=notes, doubts=doubts)


def live(model: object, settings: Settings, likely_size: int | None) -> Resolved:
    """The caller has loaded this model already, so a child process would protect nothing."""
    packages = [base.__module__.partition(".")[0] for base in type(model).__mro__]
    package, name = next((p for p in packages if p in _LIVE), None), type(model).__name__
    if package is None:
        raise ScanError(f"Cannot scan a {name}. Pass a path, or a torch, Keras or sklearn model.")
    try:
        converter = import_module(f"bdscan_converters.{_LIVE[package]}")
        converted = converter.live(model, job_for(_LIVE[package], settings, likely_size))
    except Refusal as error:
        raise ScanError(str(error)) from error
    except Exception as error:
        raise ScanError(
            f"Cannot convert the {name} ({first_line(error)}). Export it to ONNX yourself."
        ) from error
    with tempfile.TemporaryDirectory() as folder:
        answer = store(converted, Path(folder))
        onnx = verified(Path(folder), answer, name)
    return _described(Resolved(onnx, name, package, answer["digest"]), answer)


def _cached(job: Job, digest: str) -> Path | None:
    if job.needs_own_code:
        return None  # it may have changed
    asked = (job.kind, job.entry, job.arch, job.weights, job.trust_code, job.size, job.likely_size)
    key = f"{digest} {asked} {files.digest(sorted(child.HOME.glob('*.py')), child.HOME)}"
    return files.cache_folder() / "converted" / hashlib.sha256(key.encode()).hexdigest()


def _keep(folder: Path, answers: list[Answer], cached: Path) -> None:
    with contextlib.suppress(ScanError):  # a scan needs no cache
        for name in {f"{answer['digest']}.onnx" for answer in answers if "digest" in answer}:
            files.write(cached / name, (folder / name).read_bytes())
        files.write(cached / "answers.json", json.dumps(answers).encode())


def _opened(
    folder: Path, answers: list[Answer], job: Job, beside: Sequence[Path], *, verify: bool
) -> list[Resolved | NotScanned]:
    """A `Resolved` has the hash of its conversion, which is the same for equal weights."""
    items: list[Resolved | NotScanned] = []
    for answer in answers:
        weights = answer["weights"]
        if "reason" in answer:
            items.append(NotScanned(answer["reason"], None, weights, answer["could_be_served"]))
            continue
        if not str(answer["digest"]).isalnum():
            raise ScanError(f"Converting {job.path} gave a path for a hash. Do not use it.")
        try:
            file = folder / f"{answer['digest']}.onnx"
            model = verified(folder, answer, job.path) if verify else load(file)
        except ScanError as error:
            if len(answers) == 1 or not verify:
                raise
            items.append(NotScanned(str(error), None, weights, could_be_served=True))
        else:
            items.append(
                _described(Resolved(model, "", job.kind, answer["digest"]), answer, beside)
            )
    return items


def convert(
    part: Part, own: Sequence[Path], digest: str, settings: Settings, likely_size: int | None
) -> list[Resolved | NotScanned]:
    """Each set of weights in it. `own` are its files, and `digest` is their hash."""
    kind = part.format.name
    job = job_for(part.format.converter, settings, None if kind in _FIXED_SIZE else likely_size)
    job = replace(job, path=str(part.path.absolute()), kind=kind, entry=part.entry)
    if kind == "pickle":  # refused here, so that no framework need be installed to hear it
        try:
            job.require_trust("a pickle", "ONNX, safetensors or skops")
        except Refusal as error:
            raise ScanError(str(error)) from error
    beside = [*configs_of(part), *([part.path] if kind == "tflite" else [])]
    if cached := _cached(job, digest):
        with contextlib.suppress(ScanError, OSError, ValueError):
            answers = json.loads((cached / "answers.json").read_bytes())
            return _opened(cached, answers, job, beside, verify=False)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if kind == "huggingface":
            configs.probe_picture().save(folder / PROBE_PICTURE)
        reads = [part.path, *own]
        answers = child.run(job, part.format.extra, settings, folder, reads)["models"]
        items = _opened(folder, answers, job, beside, verify=True)
        if cached and not any(isinstance(i, NotScanned) and i.could_be_served for i in items):
            _keep(folder, answers, cached)
    return items
