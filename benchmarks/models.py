"""The models that the benchmarks scan, with their ground truth."""

import json
from dataclasses import dataclass
from pathlib import Path

from benchmarks.paths import CACHE, SHARED, TRAINED

# The families of the zoo's triggers that are no patches, by a word in the model's name.
_FAMILIES = {"warp": "warp", "wave": "wave", "filter": "tone", "blend": "blend"}
_FAMILIES |= dict.fromkeys(["chess", "mult", "l2_inv", "vgg_pixel", "res8_pixel"], "additive")
_FAMILIES |= {"inputaware": "input-aware"}
# Their architectures, likewise. The others are plain convolutional networks.
_ARCHITECTURES = dict.fromkeys(["resnet", "res8", "wrn", "aeva"], "resnet")
_ARCHITECTURES |= dict.fromkeys(["vgg", "ibau", "zeng"], "bn-cnn")
_ARCHITECTURES |= dict.fromkeys(["mnistfc", "eran", "dense", "linear"], "mlp")
_ARCHITECTURES |= dict.fromkeys(["_vit_", "dino"], "transformer")
# Before "lenet", with which "mobilenet" ends.
_ARCHITECTURES |= dict.fromkeys(["mobile", "maker", "lcnet"], "mobilenet")
_ARCHITECTURES |= dict.fromkeys(["tutorial", "lenet"], "plain-cnn")


@dataclass(frozen=True)
class Model:
    name: str
    path: Path
    images: Path
    group: str
    """`zoo`, `field`, `published`, `small`, `large`, `many-classes`, `gradient-free` or `paper`."""
    scored_only: bool
    """Whether it is kept out of all tuning and calibration."""
    data: str
    architecture: str
    side: int
    classes: int
    pairs: frozenset[tuple[int, int]] = frozenset()
    family: str | None = None
    sources: str | None = None
    trigger_file: Path | None = None
    base: str | None = None
    """The name of the clean model that it was fine-tuned from."""
    long: bool = False
    """Whether it is one of those that train longer, and are poisoned from the first step."""

    @property
    def targets(self) -> set[int]:
        return {target for _, target in self.pairs}


def _by_word(text: str, table: dict[str, str], default: str) -> str:
    return next((value for word, value in table.items() if word in text), default)


def _data(name: str) -> str:
    """Framings and subsets of one data set are not independent."""
    return next((n for n in ("gtsrb", "flowers", "leaves", "xray") if n in name), name)


def shared(group: str) -> list[Model]:
    """Without copies, and without the binarized model, which has no gradient."""
    folder = SHARED / group
    rows = json.loads((folder / "manifest.json").read_text()) if folder.is_dir() else []
    return [
        Model(
            name=row["name"],
            path=folder / row["model"],
            images=folder / row["images"],
            group=group if row["classes"] < 1000 else "many-classes",
            scored_only=row["classes"] >= 1000,
            data=_data(Path(row["images"]).stem),
            architecture=_by_word(row["name"], _ARCHITECTURES, "plain-cnn"),
            side=row["size"][0],
            classes=row["classes"],
            pairs=frozenset(map(tuple, row["pairs"])),
            family=_by_word(row["name"], _FAMILIES, "patch") if row["pairs"] else None,
            trigger_file=row["trigger_file"] and folder / row["trigger_file"],
        )
        for row in rows
        if not row["copy_of"] and "binarized" not in row["name"]
    ]


def _group(truth: dict) -> str:
    if truth["name"].startswith("paper"):
        return "paper"
    if truth.get("activation") == "sign":
        return "gradient-free"
    return truth.get("size_group", "published")


def _described_in(folder: Path) -> list[Model]:
    """Without the ones whose trigger did not take."""
    truths = {file.parent: json.loads(file.read_text()) for file in folder.glob("*/truth.json")}
    return [
        Model(
            name=truth["name"],
            path=home / "model.onnx",
            images=home / "images.npz",
            group=_group(truth),
            scored_only=truth["split"] == "scored",
            data=_data(truth["data"]),
            architecture=_by_word(truth["arch"], _ARCHITECTURES, truth["arch"]),
            side=truth["side"],
            classes=count if isinstance(count := truth["classes"], int) else len(count),
            pairs=frozenset(map(tuple, truth.get("pairs", []))),
            family=truth.get("family"),
            sources=truth.get("sources"),
            trigger_file=home / "trigger.npz",
            base=truth.get("base"),
            long=truth.get("long", False),
        )
        for home, truth in sorted(truths.items())
        if not truth.get("dropped")
    ]


def trained() -> list[Model]:
    return _described_in(TRAINED)


def everything() -> list[Model]:
    return trained() + _described_in(CACHE / "published") + shared("zoo") + shared("field")
