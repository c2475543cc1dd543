"""Read what the files of a delivery declare, and check it against the real processor."""

import json
import re
from collections.abc import Callable, MutableMapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from bdscan.errors import ScanError
from bdscan.images.declared import UNREADABLE, Declared, from_ultralytics
from bdscan.images.decode import fit_picture
from bdscan.images.processors import Config, from_processor, from_timm
from bdscan.images.tflite import from_tflite
from bdscan.images.trials import as_pixels
from bdscan.support import files
from bdscan.support.arrays import Floats

# The mean difference from the real processor that is allowed, in grey levels. Its two backends
# differ from one another by up to half of this.
_TOLERANCE = 1.5


@dataclass(frozen=True)
class Processor:
    config: Config
    """Its `to_dict()`."""
    pixel_values: Floats
    """What it makes of `probe_picture()`: channels, height and width."""


def probe_picture() -> Image.Image:
    """Smooth blobs in other colours on each side, so that any crop, flip or gain shows."""
    coarse = np.random.default_rng(0).integers(0, 256, (9, 12, 3), np.uint8)
    return Image.fromarray(coarse).resize((500, 375), Image.Resampling.BICUBIC)


def _names(config: Config) -> list[str]:
    names = config.get("label_names") or config.get("id2label") or []
    if isinstance(names, dict):
        names = [names[key] for key in sorted(names, key=int)]
    return [] if all(re.fullmatch(r"LABEL_\d+", str(n)) for n in names) else list(map(str, names))


def _from_config(config: Config) -> Declared:
    named = Declared(names=_names(config))
    if "pretrained_cfg" in config or {"architecture", "input_size"} <= set(config):
        return named.over(from_timm(config.get("pretrained_cfg", config)))
    if "model_type" not in config:
        return named
    size, channels = config.get("image_size"), config.get("num_channels")
    size = (size, size) if isinstance(size, int) else size
    return named.over(Declared(size=size, channels=channels if channels in (1, 3) else None))


def _from_yaml(text: str) -> Declared:
    """Ultralytics writes it in one plain form, which is not worth a YAML parser."""
    top = dict(re.findall(r"^(\w+):(.*(?:\n[ -].*)*)", text, re.MULTILINE))
    if "imgsz" not in top:
        return Declared()
    names = re.findall(r"^ +(\d+): *['\"]?(.*?)['\"]? *$", top.get("names", ""), re.MULTILINE)
    metadata = {key: top[key].strip() for key in ("task", "channels") if key in top}
    size = [int(side) for side in re.findall(r"\d+", top["imgsz"])]
    return from_ultralytics({**metadata, "imgsz": size, "names": dict(names)})


def _from_bundle(text: str) -> Declared:
    own = json.loads(text).get("image_processor")
    return from_processor(own, "processor_config.json") if own else Declared()


# In the order in which transformers prefers them.
_READERS: dict[str, Callable[[str], Declared]] = {
    "processor_config.json": _from_bundle,
    "preprocessor_config.json": lambda t: from_processor(json.loads(t), "preprocessor_config.json"),
    "config.json": lambda text: _from_config(json.loads(text)),
    "metadata.yaml": _from_yaml,
}
NAMES = tuple(_READERS)


def _read(path: Path) -> Declared:
    try:
        if path.name in _READERS:
            return _READERS[path.name](files.read_text(path, "the config"))
        with path.open("rb") as file:
            is_tflite = file.read(8)[4:] == b"TFL3"
        return from_tflite(path.read_bytes()) if is_tflite else Declared()
    except (*UNREADABLE, ScanError, OSError):
        if "processor" in path.name:
            return Declared(origin=path.name, unfollowed="the file is damaged or has odd values")
        return Declared()


def difference(declared: Declared, picture: Image.Image, theirs: Floats) -> float:
    """Between our input and a processor's, in grey levels. Infinite if they cannot be compared."""
    steps = declared.preprocessing
    if steps is None or theirs.ndim != 3 or len(theirs) not in (1, 3):
        return np.inf
    channels, height, width = theirs.shape
    pixels = fit_picture(picture, (channels, height, width), declared.framing)
    ours = steps.apply(as_pixels(pixels[None]))[0]
    return float(255 * np.abs(ours - theirs).mean() / steps.affine(channels)[0].mean())


def _checked(declared: Declared, theirs: Floats) -> Declared:
    if difference(declared, probe_picture(), theirs) <= _TOLERANCE:
        varies = declared.size and declared.size != theirs.shape[1:]
        return declared if varies else declared.model_copy(update={"unfollowed": None})
    why = declared.unfollowed or "the model's own processor makes another input of a test picture"
    return declared.model_copy(update={"unfollowed": why})


def _from_real(processor: Processor) -> Declared:
    try:
        return from_processor(processor.config, "preprocessor_config.json")
    except UNREADABLE:
        return Declared()


def declare(
    metadata: MutableMapping[str, str], paths: Sequence[Path], processor: Processor | None = None
) -> None:
    """Add to a model's metadata what these files say. What it holds already is kept."""
    places = {name: place for place, name in enumerate(NAMES)}
    found = [_read(path) for path in sorted(paths, key=lambda path: places.get(path.name, -1))]
    if not (found or processor):
        return
    declared = Declared.of(metadata)
    for other in [_from_real(processor), *found] if processor else found:
        declared = declared.over(other)
    if processor:
        declared = _checked(declared, np.asarray(processor.pixel_values, np.float32))
    if declared != Declared():
        metadata.update(declared.as_metadata())
