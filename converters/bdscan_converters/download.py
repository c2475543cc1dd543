"""Fetch the models of a repository on the Hub, at one commit, into the client's own cache."""

from __future__ import annotations

import re
from pathlib import Path, PurePosixPath
from typing import Any

from huggingface_hub import HfApi, hf_hub_download, snapshot_download

from bdscan_converters.job import MOST_MODELS, NOT_CHOSEN, Job, Refusal, first_line

_CONFIGS = ("config.json", "preprocessor_config.json", "processor_config.json", "metadata.yaml")
# Most repositories hold the same weights several times, and the loaders take the first kind.
_LOADED = (r"model(-\d+-of-\d+)?\.safetensors", r"pytorch_model(-\d+-of-\d+)?\.bin")
_INDEX = r"(\.index\.json)?"
_EXPORTS = (".onnx", ".ort", ".tflite", ".keras")
_WEIGHTS = (
    *".safetensors .bin .pt .pt2 .pth .ckpt .h5 .msgpack .skops .pkl .joblib .pb".split(),
    *".gguf .mlmodel .zip .tar .tar.gz".split(),
)


def _listing(name: str, revision: str | None) -> tuple[str, list[str]]:
    """The commit and its files. Without a network, those that were fetched before."""
    try:
        info = HfApi().model_info(name, revision=revision)
    except Exception as error:
        if getattr(getattr(error, "response", None), "status_code", 500) < 500:
            raise
        try:
            folder = Path(snapshot_download(name, revision=revision, local_files_only=True))
        except Exception as absent:
            if not (partial := getattr(absent, "snapshot_path", None)):
                raise error from None
            folder = Path(partial)
        held = [file.relative_to(folder) for file in folder.rglob("*") if file.is_file()]
        return folder.name, sorted(file.as_posix() for file in held)
    return str(info.sha), sorted(file.rfilename for file in info.siblings or [])


def _chosen(names: list[str], job: Job) -> tuple[list[str], dict[str, str]]:
    """The models to fetch, and why each of the others is not."""
    models = [name for name in names if name.endswith(_EXPORTS + _WEIGHTS)]
    kinds = ([name for name in names if re.fullmatch(kind + _INDEX, name)] for kind in _LOADED)
    loaded = next(filter(None, kinds), []) if "config.json" in names else []
    if (named := str(job.weights).partition(":")[0]) in names:
        chosen = loaded if named in loaded else [named]
        return chosen, {name: NOT_CHOSEN for name in models if name not in chosen}
    # With peft installed, transformers loads an adapter on top of the weights.
    exports = [n for n in models if n.endswith(_EXPORTS) or n.startswith("adapter_model.")]
    others = [name for name in models if name not in (*loaded, *exports)]
    chosen = exports if loaded else models
    if len(chosen) > MOST_MODELS:
        raise Refusal(
            f"hf://{job.path} holds {len(chosen)} model files. Name one, as in --weights"
            f" {(loaded + chosen)[0]}."
        )
    reason = "from_pretrained loads {} in its place. --weights can name it."
    return loaded + chosen, {name: reason.format(loaded[0]) for name in others if loaded}


def _companions(model: str, file: Path, names: list[str]) -> list[str]:
    """A SavedModel's variables, or the external data that an ONNX file names in any way."""
    folder = PurePosixPath(model).parent
    below = [PurePosixPath(name) for name in names if folder in PurePosixPath(name).parents]
    if file.name == "saved_model.pb":
        return [str(name) for name in below if name.parent == folder / "variables"]
    content = file.read_bytes() if model.endswith(".onnx") else b""
    locations = re.findall(rb"\n\x08location\x12[\x80-\xff]?.([^\x00-\x1f]+)", content, re.DOTALL)
    starts = {location.removeprefix(b"./") for location in locations}
    return [
        str(name)
        for name in below
        if any(start.startswith(str(name.relative_to(folder)).encode()) for start in starts)
    ]


def _fetch(job: Job) -> dict[str, Any]:
    commit, names = _listing(job.path, job.entry or None)
    models, others = _chosen(names, job)
    if not models:
        raise Refusal(f"hf://{job.path} holds no model that bdscan reads. Check the name.")

    def get(name: str) -> Path:
        return Path(hf_hub_download(job.path, name, revision=commit))

    folders = {PurePosixPath(), *(PurePosixPath(model).parent for model in models)}
    small = [n for n in names if PurePosixPath(n).parent in folders and Path(n).name in _CONFIGS]
    small += [name for name in names if job.trust_code and name.endswith(".py")]
    data = [name for model in models for name in _companions(model, get(model), names)]
    for name in (*small, *data):
        get(name)
    if job.entry != commit:  # so that the branch is found again without a network
        snapshot_download(job.path, revision=job.entry or None, allow_patterns=[])
    return {
        "folder": str(get(models[0]).parents[models[0].count("/")]),
        "commit": commit,
        "files": models,
        "not_fetched": [{"file": n, "reason": why} for n, why in others.items() if n not in data],
    }


def run(job: Job) -> dict[str, Any]:
    try:
        return _fetch(job)
    except Refusal:
        raise
    except Exception as error:
        raise Refusal(
            f"Cannot download hf://{job.path} ({first_line(error)}). Check the name, the revision"
            " and the network, and set HF_TOKEN for a private model."
        ) from error
