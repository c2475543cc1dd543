"""What the readers of manifests share: the columns, and a row as it was written."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bdscan.gate.configuration import is_uri, key_of
from bdscan.support import files

PATHS = ("model", "images", "labels", "baseline")
# A manifest may have come with the models. It says how to read them, never how hard to look or
# whether their code may run.
_PREPROCESSING = ("pixel_max", "mean", "std", "channel_order", "layout", "size", "resize")
COLUMNS = (*PATHS, *_PREPROCESSING, "input", "input_values", "logits", "arch")
_SYNONYMS = {"models": "model", "model_path": "model", "path": "model", "file": "model"}
_LIKE_A_MODEL = re.compile(
    r"\S+\.(onnx|ort|pt2?|pth|ckpt|safetensors|h5|hdf5|keras|tflite|pb|pdiparams|msgpack|skops"
    r"|pkl|pickle|joblib|bin|zip|tar|t?gz|bz2|xz)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Written:
    where: str
    """Such as `line 3`."""
    cells: list[tuple[str, Any]]
    """By column. One may be there twice."""
    problem: str = ""
    """Why it cannot be read, as the rest of a sentence that starts with `where`."""
    is_comment: bool = False


def column(written: object) -> str:
    return _SYNONYMS.get(key := key_of(str(written)), key)


def exists(name: str, manifest: Path) -> bool:
    try:
        return bool(name.strip("./\\~")) and os.path.exists(files.beside(manifest, name))  # noqa: PTH110
    except ValueError:
        return False


def is_model_name(text: str, manifest: Path) -> bool:
    """For text that is not where a model's name belongs."""
    return bool(is_uri(text) or _LIKE_A_MODEL.fullmatch(text)) or exists(text, manifest)
