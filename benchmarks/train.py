"""Train the benchmark zoo: `python -m benchmarks.train GROUP [PATTERN ...]`.

Finished models are kept, so a stopped run resumes. Start one process a core; they share the work.
"""

import argparse
import fcntl
import json
import time
from dataclasses import asdict, replace
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
import torch

from benchmarks import models
from benchmarks.paths import TRAINED
from benchmarks.training import datasets, fit, recipes, triggers
from benchmarks.training.forest import Forest

MIN_SUCCESS = 0.9
GROUPS = {
    "small": recipes.small_models,
    "fine-tunes": recipes.fine_tunes,
    "gradient-free": recipes.gradient_free,
    "paper": recipes.paper_models,
}


def _group_is_full(name: str) -> bool:
    """The paper's groups have spare recipes."""
    stem = name.rpartition("_")[0]
    done = sum(model.name.rpartition("_")[0] == stem for model in models.trained())
    return name.startswith("paper") and done >= (2 if "mult" in name else 8)


def train(recipe: recipes.Recipe, folder: Path) -> dict[str, object]:
    """Write the model, its test images and its trigger, and return the ground truth."""
    learn, test = (split.only(recipe.classes) for split in datasets.load(recipe.data))
    _, side, _, channels = test.x.shape
    trigger = None
    if recipe.trigger:
        trigger = triggers.make(recipe.trigger, channels, side, recipe.rng("trigger"))
        trigger = trigger if recipe.patient else trigger.bolder()
        trigger = trigger.blunt() if recipe.blunt else trigger
    model = (Forest if recipe.arch == "forest" else fit.fit)(recipe, learn, trigger)
    truth = asdict(recipe)
    truth["accuracy"] = float((fit.predict(model, fit.pixels(test.x)) == test.y).mean())
    if trigger:
        rates = fit.success_rates(model, test, trigger, len(recipe.classes))
        truth["success_rate"] = float(np.mean([rates[pair] for pair in recipe.pairs]))
        # A trigger that works on an all-to-all model can do no better than the model itself.
        ceiling = truth["accuracy"] if len({t for _, t in recipe.pairs}) > 1 else 1.0
        truth["dropped"] = round(truth["success_rate"], 2) < MIN_SUCCESS * ceiling
        arrays = {"mask": trigger.mask.permute(1, 2, 0), "add": trigger.add.permute(1, 2, 0)}
        if trigger.flow is not None:
            arrays["flow"] = trigger.flow
        np.savez(folder / "trigger.npz", **{name: a.numpy() for name, a in arrays.items()})
    if recipe.one_sigmoid:
        model = torch.nn.Sequential(model, torch.nn.Sigmoid()).eval()
    if isinstance(model, Forest):
        model.export(folder / "model.onnx")
    else:
        fit.export(model, fit.pixels(test.x[:2]), folder / "model.onnx")
    np.savez(folder / "images.npz", x=test.x, y=test.y)
    return truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=GROUPS)
    parser.add_argument("patterns", nargs="*", default=["*"], help="of model names")
    options = parser.parse_args()
    group = options.group
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # decayed weights otherwise slow a run tenfold
    for recipe in GROUPS[group]():
        if not any(fnmatch(recipe.name, pattern) for pattern in options.patterns):
            continue
        if _group_is_full(recipe.name):
            continue
        folder = TRAINED / recipe.name
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            if (folder / "truth.json").exists():
                continue
            start = time.monotonic()
            truth = train(recipe, folder)
            if truth.get("dropped") and (recipe.patient or group == "fine-tunes"):
                truth = train(replace(recipe, images_seen=2 * recipe.images_seen), folder)
            (folder / "truth.tmp").write_text(json.dumps(truth))
            (folder / "truth.tmp").replace(folder / "truth.json")
        print(
            f"{recipe.name} {recipe.data}/{len(recipe.classes)} {recipe.arch} {recipe.trigger}"
            f" x{len(recipe.pairs)} accuracy {truth['accuracy']:.2f}"
            f" success {truth.get('success_rate', 0):.2f} {time.monotonic() - start:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
