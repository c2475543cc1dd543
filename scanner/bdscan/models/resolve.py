"""From a path, a URI or a live model to ONNX, through a cache keyed by content."""

import contextlib
import hashlib
import os
import tempfile
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import onnx_ir as ir

from bdscan.errors import ScanError, first_line
from bdscan.graph.load import files_of, load
from bdscan.models import child, formats, registry
from bdscan.models.verify import verified
from bdscan.settings import Settings
from bdscan.support import files
from bdscan_converters.job import Job, Refusal
from bdscan_converters.run import store

_LIVE = {"torch": "from_torch", "keras": "from_keras", "tf_keras": "from_keras"}
_LIVE |= {"sklearn": "from_sklearn"}
# These always say what size of image they take, so the user's images have no part in the cache key.
_FIXED_SIZE = ("tflite", "pt2", "skops", "pickle", "huggingface")


@dataclass(frozen=True)
class Resolved:
    model: ir.Model
    name: str
    format: str
    sha256: str
    file: str | None = None
    """Within a folder or an archive."""
    weights: str | None = None
    commit: str | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """Reasons why it may not be the model that will run. With any, it is never clean."""


@dataclass(frozen=True)
class NotScanned:
    reason: str
    file: str | None = None
    weights: str | None = None
    could_be_served: bool = False
    """True if it could not be opened, and False if it is ruled out."""


@dataclass(frozen=True)
class Delivery:
    models: list[Resolved]
    """All that could be served, the likeliest first. Never empty."""
    not_scanned: list[NotScanned]


def serialised(model: ir.Model) -> bytes:
    return bytes(ir.to_proto(model).SerializeToString())


def _job(converter: str, settings: Settings, likely_size: int | None, **more: str) -> Job:
    return Job(
        converter,
        more.get("path", ""),
        more.get("kind", ""),
        arch=settings.arch,
        trust_code=settings.trust_code,
        size=list(settings.size) if settings.size else None,
        likely_size=[likely_size] if likely_size else None,
    )


def _live(model: object, settings: Settings, likely_size: int | None) -> Resolved:
    """The caller has loaded this model already, so a child process would protect nothing."""
    packages = [base.__module__.partition(".")[0] for base in type(model).__mro__]
    package, name = next((p for p in packages if p in _LIVE), None), type(model).__name__
    if package is None:
        raise ScanError(f"Cannot scan a {name}. Pass a path, or a torch, Keras or sklearn model.")
    try:
        converter = import_module(f"bdscan_converters.{_LIVE[package]}")
        converted = converter.live(model, _job(_LIVE[package], settings, likely_size))
    except Refusal as error:
        raise ScanError(str(error)) from error
    except Exception as error:
        raise ScanError(
            f"Cannot convert the {name} ({first_line(error)}). Export it to ONNX yourself."
        ) from error
    with tempfile.TemporaryDirectory() as folder:
        onnx = verified(Path(folder), store(converted, Path(folder)), name)
    return Resolved(onnx, name, package, hashlib.sha256(converted.onnx).hexdigest())


def locate(model: str | os.PathLike[str], settings: Settings) -> tuple[formats.Format, Path]:
    """The model on this machine. Only a URI reaches the network."""
    if registry.is_uri(model):
        model = registry.fetch(str(model))
    if isinstance(model, str) and model.startswith("hf://"):
        with tempfile.TemporaryDirectory() as folder:
            job = _job("download", settings, None, path=model)
            model = child.run(job, "hub", settings, Path(folder))["folder"]
    return formats.identify(Path(model))


def members(found: formats.Format, path: Path) -> list[Path]:
    """The files that make up the model."""
    if found.name == "paddle":
        return [path, path.with_suffix(".pdiparams")]
    if not path.is_dir():
        return files_of(path) if found.name == "onnx" else [path]
    inside = path.glob("*") if found.name == "huggingface" else path.rglob("*")
    return sorted(file for file in inside if file.is_file() and not file.name.startswith("."))


def _cached(job: Job, digest: str) -> Path | None:
    if job.arch and not job.arch.startswith(("timm:", "torchvision:")):
        return None  # the user's own code may have changed
    asked = (job.kind, job.arch, job.trust_code, job.size, job.likely_size)
    key = f"{digest} {asked} {files.digest(sorted(child.HOME.glob('*.py')), child.HOME)}"
    return files.cache_folder() / "converted" / f"{hashlib.sha256(key.encode()).hexdigest()}.onnx"


def _convert(job: Job, extra: str, settings: Settings, digest: str) -> ir.Model:
    if job.kind == "pickle":  # refused here, so that no framework need be installed to hear it
        try:
            job.require_trust("a pickle", "ONNX, safetensors or skops")
        except Refusal as error:
            raise ScanError(str(error)) from error
    if (cached := _cached(job, digest)) and cached.exists():
        with contextlib.suppress(ScanError):
            return load(cached)
    with tempfile.TemporaryDirectory() as folder:
        model = verified(Path(folder), child.run(job, extra, settings, Path(folder)), job.path)
    if cached:
        with contextlib.suppress(ScanError):  # a scan needs no cache
            files.write(cached, serialised(model))
    return model


def resolve(model: object, settings: Settings, likely_size: int | None = None) -> Resolved:
    """`likely_size` is the side of the user's images, for a file that does not fix one."""
    if isinstance(model, Resolved):
        return model
    if not isinstance(model, str | os.PathLike):
        return _live(model, settings, likely_size)
    found, path = locate(model, settings)
    digest = files.digest(members(found, path), path)
    if not found.converter:
        return Resolved(load(path), str(model), found.name, digest)
    likely_size = None if found.name in _FIXED_SIZE else likely_size
    job = _job(found.converter, settings, likely_size, path=str(path.absolute()), kind=found.name)
    return Resolved(_convert(job, found.extra, settings, digest), str(model), found.name, digest)


def resolve_all(model: object, settings: Settings, likely_size: int | None = None) -> Delivery:
    return Delivery([resolve(model, settings, likely_size)], [])
