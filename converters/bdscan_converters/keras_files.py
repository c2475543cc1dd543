"""Copy a Keras file, with its vetted description, into a form that today's Keras reads."""

from __future__ import annotations

import json
import shutil
import zipfile
from pathlib import Path
from typing import Any

import h5py

from bdscan_converters import keras_names, keras_vetting
from bdscan_converters.job import Job, Refusal, records

_WEIGHTS = "model.weights.h5"
_OLD_LAYERS = "_layer_checkpoint_dependencies"
_OPERATIONS = set(" ".join(keras_names.OPERATIONS.values()).split())


def _links(weights: Any) -> list[str]:
    """HDF5 can take a tensor's bytes from any other file on the machine."""
    links: dict[str, Any] = {}
    weights.visititems_links(links.__setitem__)
    for name, link in links.items():
        item = weights[name] if isinstance(link, h5py.HardLink) else None
        outside = isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)
        if outside or isinstance(link, h5py.ExternalLink):
            raise Refusal(
                f"The weights {name} point to another file. Ask for it as {keras_vetting.SAFE}."
            )
    return list(links)


def _vetted(text: str | bytes, job: Job) -> dict[str, Any]:
    description: dict[str, Any] = json.loads(text)
    for record in records(description):  # losses and optimisers are never loaded
        record.pop("compile_config", None)
        if record.get("class_name") == "RandomRotation":  # Keras 3.5 wrote it, and none reads it
            record["config"].pop("value_range", None)
    keras_vetting.vet(description, job)
    return description


def _major(version: Any) -> int:
    return 3 if (version.decode() if isinstance(version, bytes) else version)[:1] == "3" else 2


def _h5(job: Job) -> tuple[Path, int]:
    copy = Path(shutil.copyfile(job.path, "model.h5"))
    with h5py.File(copy, "r+") as file:
        _links(file)
        if "model_config" not in file.attrs:
            raise Refusal(
                "The file holds weights but no architecture. Ask for the whole model, saved with"
                " model.save(), or pass the code that builds it as --arch module:factory."
            )
        description = _vetted(file.attrs["model_config"], job)
        version = _major(file.attrs.get("keras_version", "2"))
        # Keras 3 leaves out the module of an operation, and then takes Add for the layer.
        for record in records(description) if version == 3 else ():
            is_operation = (
                str(record.get("class_name")) in _OPERATIONS and "inbound_nodes" in record
            )
            is_operation = is_operation and "trainable" not in record["config"]
            # Its reader of .h5 files decodes `...` twice, and fails the second time.
            if is_operation or record.get("class_name") == "__ellipsis__":
                record.setdefault("config", {})
                record["class_name"] = f"ops>{record['class_name']}"
        file.attrs.pop("training_config", None)
        file.attrs["model_config"] = json.dumps(description)
    return copy, version


def _rename_layers(file: Any) -> None:
    """Keras 2.13 and 2.14 had another name for them, and on Windows another separator."""
    for name in _links(file):
        usual = name.replace("\\", "/").replace(_OLD_LAYERS, "layers")
        if usual != name and usual not in file:
            if isinstance(file[name], h5py.Dataset):
                file[usual] = file[name]
            else:
                file.require_group(usual)


def _zipped(job: Job) -> tuple[Path, int]:
    path = Path(job.path)
    root = path if path.is_dir() else zipfile.Path(path)
    description = _vetted((root / "config.json").read_bytes(), job)
    metadata = (root / "metadata.json").read_bytes()
    with (root / _WEIGHTS).open("rb") as source, Path(_WEIGHTS).open("wb") as target:
        shutil.copyfileobj(source, target)
    with h5py.File(_WEIGHTS, "r+") as file:
        _rename_layers(file)
    with zipfile.ZipFile("model.keras", "w") as archive:
        archive.writestr("config.json", json.dumps(description))
        archive.writestr("metadata.json", metadata)
        archive.write(_WEIGHTS)
    return Path("model.keras"), _major(json.loads(metadata).get("keras_version", "3"))


def bare_weights(job: Job) -> Path | None:
    """A copy of a file of `save_weights`, under the ending by which Keras tells its layout."""
    if not Path(job.path).is_file() or not h5py.is_hdf5(job.path):
        return None
    with h5py.File(job.path, "r") as file:
        _links(file)
        if "model_config" in file.attrs:
            return None
        name = "model.h5" if "layer_names" in file.attrs else _WEIGHTS
    return Path(shutil.copyfile(job.path, name))


def prepared(job: Job) -> tuple[Path, int]:
    """The copy, in the working folder, and the major version of Keras that wrote the file."""
    return _h5(job) if Path(job.path).is_file() and h5py.is_hdf5(job.path) else _zipped(job)
