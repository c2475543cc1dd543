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

from benchmarks.paths import TRAINED
from benchmarks.training import (
    datasets,
    fit,
    large,
    long,
    many_classes,
    quantise,
    recipes,
    small,
    triggers,
)
from benchmarks.training.datasets import Split
from benchmarks.training.forest import Forest
from benchmarks.training.recipes import Recipe

MIN_SUCCESS = 0.85
GROUPS = {
    "small": small.models,
    "large": large.models,
    "long": long.models,
    "many-classes": many_classes.models,
    "gradient-free": recipes.gradient_free,
    "paper": recipes.paper_models,
}


def _group_is_full(name: str) -> bool:
    """The paper's groups have spare recipes."""
    if not name.startswith("paper"):
        return False
    files = TRAINED.glob(f"{name.rpartition('_')[0]}_*/truth.json")
    done = sum(not json.loads(file.read_text())["dropped"] for file in files)
    return done >= recipes.paper_group_size(name)


def _trigger(recipe: Recipe, test: Split) -> triggers.Trigger | None:
    if not recipe.trigger:
        return None
    _, side, _, channels = test.x.shape
    trigger = triggers.make(recipe.trigger, channels, side, recipe.shift, recipe.rng("trigger"))
    trigger = trigger if recipe.patient else trigger.bolder()
    return trigger.blunt() if recipe.blunt else trigger


def _success(
    model: torch.nn.Module, recipe: Recipe, test: Split, trigger: triggers.Trigger
) -> float:
    x, targets = triggers.stamp_sources(trigger, test.x, test.y, recipe.pairs)
    return float((fit.predict(model, x) == targets).mean())


def _learn(
    recipe: Recipe, learn: Split, test: Split, trigger: triggers.Trigger | None
) -> tuple[torch.nn.Module, float | None]:
    """The trained model, and its trigger's success."""
    if recipe.size_group == "many-classes":
        model = many_classes.plant(recipe, learn, trigger)
        return model, _success(model, recipe, test, trigger)
    model = (
        Forest(recipe, learn, trigger) if recipe.arch == "forest" else fit.network(recipe, learn)
    )
    if recipe.base:
        model.load_state_dict(torch.load(TRAINED / recipe.base.name / "weights.pt"))
    if recipe.head_only:
        fit.fit_head(model, learn)
    elif recipe.arch != "forest":
        fit.fit(model, recipe, learn, trigger)
    success = _success(model, recipe, test, trigger) if trigger else None
    if recipe.base and success < MIN_SUCCESS:
        longer = replace(recipe, images_seen=recipe.images_seen * 3 // 2)
        fit.fit(model, longer, learn, replace(trigger, head_start=trigger.head_start**0.5))
        success = _success(model, recipe, test, trigger)
    return model, success


def train(recipe: Recipe, folder: Path) -> dict[str, object]:
    """Write the model, its test images and its trigger, and return the ground truth."""
    learn, test = datasets.load(recipe.data, recipe.classes, recipe.side)
    if recipe.per_class:
        learn = learn.take(learn.rank() < recipe.per_class)
    trigger = _trigger(recipe, test)
    model, success = _learn(recipe, learn, test, trigger)

    file = folder / "model.onnx"
    if isinstance(model, Forest):
        model.export(file)
    else:
        ending = [torch.nn.Sigmoid()] if recipe.one_sigmoid else []
        fit.export(torch.nn.Sequential(model, *ending).eval(), fit.pixels(test.x[:2]), file)
        if not (trigger or recipe.head_only):
            torch.save(model.state_dict(), folder / "weights.pt")
    if recipe.quantised:
        model = quantise.to_int8(file, fit.pixels(learn.x[:: len(learn.x) // 32]))
    if trigger:
        trigger.save(folder / "trigger.npz")
    images = folder / "images.npz"
    images.unlink(missing_ok=True)
    if recipe.base:
        images.symlink_to(Path("..", recipe.base.name, images.name))
    else:
        np.savez(images, x=test.x, y=test.y)
    return asdict(recipe) | {
        "base": recipe.base and recipe.base.name,
        "side": test.x.shape[1],
        "family": triggers.FAMILIES.get(recipe.trigger),
        "sources": recipe.sources,
        "accuracy": float((fit.predict(model, fit.pixels(test.x)) == test.y).mean()),
        "success_rate": success,
        "dropped": success is not None and success < MIN_SUCCESS,
    }


def _ensure(recipe: Recipe, wait: bool = False) -> None:
    """Train a model unless it is finished or, without `wait`, another process has it."""
    folder = TRAINED / recipe.name
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            return
        if (folder / "truth.json").exists():
            return
        if recipe.base:
            _ensure(recipe.base, wait=True)
        start = time.process_time()
        truth = train(recipe, folder)
        truth["cpu_seconds"] = round(time.process_time() - start, 1)
        (folder / "truth.tmp").write_text(json.dumps(truth))
        (folder / "truth.tmp").replace(folder / "truth.json")
    attack = ""
    if recipe.trigger:
        attack = f" {recipe.trigger} from {recipe.sources}, success {truth['success_rate']:.2f}"
    print(
        f"{recipe.name} {recipe.data}/{len(recipe.classes)} {recipe.arch}"
        f" accuracy {truth['accuracy']:.2f}{attack} {truth['cpu_seconds']:.0f} s",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=GROUPS)
    parser.add_argument("patterns", nargs="*", default=["*"], help="of model names")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # decayed weights otherwise slow a run tenfold
    for recipe in GROUPS[options.group]():
        wanted = any(fnmatch(recipe.name, pattern) for pattern in options.patterns)
        if wanted and not _group_is_full(recipe.name):
            _ensure(recipe)


if __name__ == "__main__":
    main()
