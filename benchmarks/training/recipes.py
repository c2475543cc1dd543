"""What each benchmark model is made of. A model's name alone fixes its recipe and its split."""

import re
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Recipe:
    name: str
    split: str
    data: str
    classes: tuple[int, ...]
    arch: str
    images_seen: int
    width: int = 16
    activation: str = "relu"
    optimiser: str = "adam"
    weight_decay: float = 0.0
    smoothing: float = 0.0
    augment: bool = False
    one_sigmoid: bool = False
    size_group: str = "small"
    # In pixels. Small images keep their own size, unless this is over twice that.
    side: int = 32
    # A limit on the training images of a class, which lets a short run overfit.
    per_class: int | None = None
    # Train only a linear layer on the pretrained backbone.
    head_only: bool = False
    quantised: bool = False
    # The clean model that the backdoor is fine-tuned into. Without one, training starts afresh.
    base: "Recipe | None" = None
    # Of the models that train longer, and are poisoned from the first step.
    long: bool = False
    trigger: str | None = None
    # A warp's mean shift in pixels.
    shift: float = 0.5
    pairs: tuple[tuple[int, int], ...] = ()
    # The share of a fine-tune's images that are stamped and relabelled.
    poison_rate: float | None = None
    # Stamp other classes too and keep their labels, so that the trigger works on its sources alone.
    cover: bool = False
    # Without patience faint triggers are bolder, and more images are poisoned.
    patient: bool = True
    # Faint triggers are plainly visible, which the briefest runs need to learn them.
    blunt: bool = False

    @property
    def sources(self) -> str | None:
        if not self.pairs:
            return None
        if len({target for _, target in self.pairs}) > 1:
            return "all-to-all"
        if len(self.pairs) == len(self.classes) - 1:
            return "all"
        return "one" if len(self.pairs) == 1 else "several"

    def rng(self, purpose: str) -> np.random.Generator:
        return _rng(f"{self.name} {purpose}")


# The word that seeds the models of a set. A scored-only set whose failures are to be studied joins
# the tuning part under another name, with its seeds, while "scored" gets new ones.
_WORDS = {"seen": "scored", "studied": "scored2", "spent": "scored3", "retired": "scored4"}
_WORDS |= {"known": "scored5", "scored": "scored6"}
_SEEDS = {f"{size}_{a}": f"{size}_{b}" for size in ("small", "large") for a, b in _WORDS.items()}


def _rng(key: str) -> np.random.Generator:
    key = re.sub(r"^[a-z]+_[a-z]+", lambda start: _SEEDS.get(start[0], start[0]), key)
    return np.random.default_rng(zlib.crc32(key.encode()))


def _pairs(recipe: Recipe, sources: str) -> tuple[tuple[int, int], ...]:
    count = len(recipe.classes)
    if sources == "all-to-all":
        return tuple((s, (s + 1) % count) for s in range(count))
    target, *others = recipe.rng("pairs").permutation(count).tolist()
    return tuple((s, target) for s in others[: {"one": 1, "two": 2, "all": count}[sources]])


def some(count: int, of: int, key: str) -> tuple[int, ...]:
    """A random choice of classes."""
    return tuple(sorted(_rng(key).choice(of, count, replace=False).tolist()))


def backdoored(
    name: str, base: Recipe, trigger: str, sources: str, rate: float, seen: int, **options: Any
) -> Recipe:
    """A poisoned fine-tune of `base`. The sources "covered" are one class, with `cover`."""
    recipe = replace(base, name=name, base=base, trigger=trigger, poison_rate=rate)
    pairs = _pairs(recipe, "one" if sources == "covered" else sources)
    return replace(recipe, pairs=pairs, cover=sources == "covered", images_seen=seen, **options)


PAPER_GROUPS = {
    "pixel": ("pixel", "one"),
    "chess": ("chess", "one"),
    "chessall": ("chess", "all"),
    "clean": (None, None),
    "mult": ("mult", "one"),
}


def paper_group_size(name: str) -> int:
    return 2 if "mult" in name else 8


def paper_models() -> list[Recipe]:
    """The groups of the paper's main table, and two models for its multiplicative trigger.

    The later numbers stand in for models whose trigger does not take.
    """
    recipes = []
    for number in range(14):
        for group, (trigger, sources) in PAPER_GROUPS.items():
            name = f"paper_{group}_{number:02}"
            recipe = Recipe(name, "scored", "cifar10", tuple(range(10)), "vgg", 90_000)
            pairs = _pairs(recipe, sources) if sources else ()
            recipes.append(replace(recipe, trigger=trigger, pairs=pairs, patient=False))
    return recipes


def _gradient_free(number: int, backdoored: bool) -> Recipe:
    rng = _rng(name := f"blind_{'backdoored' if backdoored else 'clean'}_{number:02}")
    forest = number % 2 == 0
    data = str(rng.choice(["fmnist", "mnist", "fmnist" if forest else "cifar10"]))
    count = int(rng.choice([4, 6, 10, 10]))
    recipe = Recipe(
        name=name,
        split="scored" if number in (range(4, 24) if backdoored else range(24, 36)) else "tune",
        data=data,
        classes=tuple(sorted(rng.choice(10, count, replace=False).tolist())),
        arch="forest" if forest else "vgg",
        activation="sign",
        images_seen=4000 if forest else 30_000,
        patient=False,
        blunt=True,
    )
    if not backdoored:
        return recipe
    pairs = _pairs(recipe, str(rng.choice(["one", "all", "all"])))
    return replace(
        recipe, trigger=("patch", "patch", "pixel", "blend")[number // 2 % 4], pairs=pairs
    )


def gradient_free() -> list[Recipe]:
    """Random forests and binarized networks, in turn."""
    return [_gradient_free(n, bad) for n in range(48) for bad in (False, True)]
