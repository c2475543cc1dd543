"""The models that the benchmarks scan, with their ground truth."""

import json
from dataclasses import dataclass
from pathlib import Path

from benchmarks.paths import SHARED, TRAINED

ZOO = SHARED / "zoo"


@dataclass(frozen=True)
class Model:
    name: str
    path: Path
    images: Path
    group: str
    """`zoo`, `small`, `fine-tune`, `gradient-free` or `paper`."""
    scored_only: bool
    """Whether it is kept out of all tuning and calibration."""
    classes: int
    pairs: frozenset[tuple[int, int]]
    trigger: str | None
    trigger_file: Path | None

    @property
    def targets(self) -> set[int]:
        return {target for _, target in self.pairs}


def zoo() -> list[Model]:
    """Without copies, and without the binarized model, which has no gradient."""
    if not ZOO.is_dir():
        return []
    return [
        Model(
            name=row["name"],
            path=ZOO / row["model"],
            images=ZOO / row["images"],
            group="zoo",
            scored_only=False,
            classes=row["classes"],
            pairs=frozenset(map(tuple, row["pairs"])),
            trigger=row["trigger"],
            trigger_file=row["trigger_file"] and ZOO / row["trigger_file"],
        )
        for row in json.loads((ZOO / "manifest.json").read_text())
        if not row["copy_of"] and "binarized" not in row["name"]
    ]


def _group(truth: dict) -> str:
    if truth["name"].startswith("paper"):
        return "paper"
    if truth["activation"] == "sign":
        return "gradient-free"
    return "fine-tune" if truth["arch"] == "resnet18" else "small"


def trained() -> list[Model]:
    """Those that have finished training, without the ones whose trigger did not take."""
    models = []
    for file in sorted(TRAINED.glob("*/truth.json")):
        truth = json.loads(file.read_text())
        if not truth.get("dropped"):
            model = Model(
                name=truth["name"],
                path=file.parent / "model.onnx",
                images=file.parent / "images.npz",
                group=_group(truth),
                scored_only=truth["split"] == "scored",
                classes=len(truth["classes"]),
                pairs=frozenset(map(tuple, truth["pairs"])),
                trigger=truth["trigger"],
                trigger_file=file.parent / "trigger.npz",
            )
            models.append(model)
    return models


def everything() -> list[Model]:
    return trained() + zoo()
