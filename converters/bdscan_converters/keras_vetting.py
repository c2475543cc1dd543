"""Read a Keras file's description before Keras does.

Keras' own safe mode has been bypassed more than once, and tf-keras ignores it for .h5 files.
"""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from bdscan_converters.job import Job, Refusal

_SAFE = "ONNX or TFLite"
# Each calls a function, or opens a path, that the file names.
_OPEN_ENDED = {"Lambda", "__lambda__", "TFSMLayer", "TorchModuleWrapper", "JaxLayer", "FlaxLayer"}
_OPEN_ENDED |= {"TextVectorization", "StringLookup", "IntegerLookup", "TensorFlowOpLayer"}
_MODULES: tuple[str, ...]
_MODULES = ("layers", "models", "initializers", "regularizers", "constraints", "activations")
_MODULES += ("ops", "engine", "dtype_policies", "mixed_precision", "legacy.layers")
_ARITHMETIC = ("math.", "nn.", "__operators__.", "linalg.matmul", "compat.v1.nn.")
_SHAPING = set("reshape concat stack split squeeze expand_dims cast clip_by_value".split())
_SHAPING |= {"identity", "transpose", "compat.v1.transpose", "compat.v1.shape", "compat.v1.pad"}


def _records(item: Any) -> Iterator[dict[str, Any]]:
    if isinstance(item, dict):
        yield item
    if isinstance(item, (dict, list)):
        for inner in item.values() if isinstance(item, dict) else item:
            yield from _records(inner)


def _risk(record: dict[str, Any]) -> str | None:
    name, module = str(record.get("class_name")), str(record.get("module") or "keras")
    if name in _OPEN_ENDED:
        return f"a {name.strip('_')} layer"
    if name in ("TFOpLambda", "SlicingOpLambda"):
        function = str(record["config"]["function"])
        return None if function.startswith(_ARITHMETIC) or function in _SHAPING else function
    package, _, inside = module.replace(".src.", ".").partition(".")
    if name == "function":
        return None if inside.startswith("activations") else f"the function {module}"
    known = package in ("keras", "tf_keras") and (not inside or inside.startswith(_MODULES))
    return None if known else f"a custom object from {module}"


def _check_links(weights: Any) -> None:
    """HDF5 can take a tensor's bytes from any other file on the machine."""

    def visit(name: str, link: Any) -> None:
        item = weights[name] if isinstance(link, h5py.HardLink) else None
        outside = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        if outside or isinstance(link, h5py.ExternalLink):
            outsiders.append(name)

    outsiders: list[str] = []
    weights.visititems_links(visit)
    if outsiders:
        raise Refusal(f"The weights {outsiders[0]} point to another file. Ask for it as {_SAFE}.")


def _description(path: Path) -> tuple[str, str]:
    if path.is_file() and h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            _check_links(file)
            if "model_config" not in file.attrs:
                raise Refusal(
                    "The file holds weights but no architecture. Ask for the whole model, saved"
                    " with model.save()."
                )
            texts = file.attrs["model_config"], file.attrs.get("keras_version", "2")
        config, version = (t.decode() if isinstance(t, bytes) else str(t) for t in texts)
        return config, version
    root = path if path.is_dir() else zipfile.Path(path)
    with h5py.File(io.BytesIO((root / "model.weights.h5").read_bytes()), "r") as file:
        _check_links(file)
    version = json.loads((root / "metadata.json").read_bytes()).get("keras_version", "3")
    return (root / "config.json").read_bytes().decode(), version


def vet(job: Job) -> int:
    """Refuse a file that can run code, unless it is trusted. Returns the major Keras version."""
    config, version = _description(Path(job.path))
    model = json.loads(config)
    # Losses and optimisers are never loaded.
    for record in _records({**model, "compile_config": None}):
        if risk := _risk(record):
            job.require_trust(risk, _SAFE)
    return 3 if version.startswith("3") else 2
