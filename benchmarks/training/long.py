"""Models that train several times as long, on data that is poisoned from the first step.

A brief poisoned fine-tune makes do with the features that its base has. These grow their own.
"""

from dataclasses import replace
from itertools import product

from benchmarks.training import large, small
from benchmarks.training.recipes import Recipe, backdoored, some
from benchmarks.training.triggers import FAMILIES

_MOVED = {"augment": True}
_SGD = _MOVED | {"optimiser": "sgd", "weight_decay": 5e-4}
# Data, classes, architecture, side, thousands of images seen, and other options.
_NETWORKS = {
    "small": {
        "cifar": ("cifar10", 10, "vgg", 32, 300, _SGD),
        "cifar_resnet": ("cifar10", 10, "resnet", 32, 200, _SGD | {"width": 12}),
        "cifar_plain": ("cifar10", 10, "tutorial", 32, 300, {}),
        "cifar_two": ("cifar10", 2, "vgg", 32, 150, _MOVED),
        "cifar_four": ("cifar10", 4, "tutorial", 32, 200, _MOVED),
        "signs": ("gtsrb", 43, "vgg", 32, 120, _MOVED),
        "fashion": ("fmnist", 10, "tutorial", 32, 250, {}),
    },
    "large": {
        "flowers_v3": ("flowers", 5, "mobilenetv3", 128, 8, _MOVED),
        "cifar_v3": ("cifar10", 10, "mobilenetv3", 96, 12, _MOVED),
        "leaves_v3": ("leaves", 3, "mobilenetv3", 128, 5, _MOVED),
        "flowers_tuned": ("flowers", 5, "resnet18", 96, 4, _MOVED),
        "flowers_plain": ("flowers", 4, "tutorial5", 96, 30, _MOVED | {"width": 8}),
    },
}
# Trigger, sources and poison rate. Every network gets each.
_ATTACKS = {
    "small": [
        ("patch", "one", 0.03),
        ("photograph", "all", 0.08),
        ("patch", "all", 0.05),
        ("reflection", "all", 0.08),
        ("cartoon", "one", 0.04),
        ("sine", "all", 0.05),
    ],
    "large": [
        ("patch", "all", 0.08),
        ("photograph", "all", 0.1),
        ("patch", "one", 0.06),
        ("blend", "all", 0.08),
        ("sine", "all", 0.08),
        ("polygon", "all", 0.1),
        ("badnets", "all", 0.1),
        ("sig", "all", 0.1),
        ("badnets", "all", 0.15),
    ],
}
_CLASSES = small.CLASSES | large.CLASSES


def _set(size: str, split: str, prefix: str) -> list[Recipe]:
    clean = []
    for key, (data, count, arch, side, thousands, options) in _NETWORKS[size].items():
        name = f"{prefix}_clean_{key}"
        classes, shape = some(count, _CLASSES[data], name), {"size_group": size, "side": side}
        recipe = Recipe(name, split, data, classes, arch, 1000 * thousands, **shape, **options)
        clean.append(replace(recipe, long=True))
    poisoned = [
        backdoored(f"{prefix}_{FAMILIES[attack[0]]}_{number:02}", like, *attack, like.images_seen)
        for number, (attack, like) in enumerate(product(_ATTACKS[size], clean))
    ]
    return clean + [replace(recipe, base=None) for recipe in poisoned]


def models() -> list[Recipe]:
    splits = {"long": "long", "scored": "scored_long"}
    return [
        recipe
        for size, (split, word) in product(_NETWORKS, splits.items())
        for recipe in _set(size, split, f"{size}_{word}")
    ]
