"""The models of 28 and 32 pixels. The two parts of the split share no base."""

from typing import Any

from benchmarks.training.recipes import Recipe, backdoored, some
from benchmarks.training.triggers import FAMILIES

CLASSES = {"cifar10": 10, "fmnist": 10, "mnist": 10, "gtsrb": 43, "drawings": 500, "spots": 6}

# Data, classes, architecture, thousands of images seen, and other options.
CLEAN: dict[str, dict[str, tuple[str, int, str, int, dict[str, Any]]]] = {
    "tune": {
        "fashion": ("fmnist", 10, "vgg", 50, {}),
        "cifar": ("cifar10", 10, "vgg", 100, {"augment": True}),
        "digits": ("mnist", 10, "lenet", 20, {"augment": True}),
        "signs": ("gtsrb", 43, "tutorial", 45, {"augment": True}),
        "cifar_plain": ("cifar10", 10, "tutorial", 80, {"per_class": 600}),
        "fashion_resnet": ("fmnist", 10, "resnet", 35, {"width": 12}),
        "cifar_two": ("cifar10", 2, "tutorial", 25, {"per_class": 600, "one_sigmoid": True}),
        "fashion_four": ("fmnist", 4, "tutorial", 25, {"per_class": 300}),
        "drawings": ("drawings", 50, "tutorial", 30, {"side": 28}),
        "spots": ("spots", 4, "tutorial", 25, {}),
    },
    "scored": {
        "fashion": ("fmnist", 10, "vgg", 50, {"optimiser": "sgd", "weight_decay": 5e-4}),
        "cifar": ("cifar10", 10, "vgg", 100, {"optimiser": "sgd", "weight_decay": 1e-4}),
        "digits": ("mnist", 10, "vgg", 15, {"augment": True}),
        "signs": ("gtsrb", 43, "vgg", 25, {"augment": True}),
        "fashion_plain": ("fmnist", 10, "tutorial", 50, {"per_class": 500}),
        "cifar_six": ("cifar10", 6, "tutorial", 60, {"per_class": 800}),
        "cifar_resnet": ("cifar10", 5, "resnet", 35, {"width": 12, "augment": True}),
        "fashion_lenet": ("fmnist", 10, "lenet", 50, {"smoothing": 0.1}),
        "cifar_three": ("cifar10", 3, "tutorial", 25, {"per_class": 500}),
        "digits_two": ("mnist", 2, "tutorial", 8, {}),
        "signs_lenet": ("gtsrb", 20, "lenet", 25, {"activation": "tanh"}),
        "cifar_strided": ("cifar10", 10, "strided", 60, {"activation": "elu", "per_class": 800}),
        "drawings": ("drawings", 20, "tutorial", 20, {"side": 28}),
        "spots": ("spots", 3, "tutorial", 20, {}),
    },
}

# Base, trigger, sources, poison rate, thousands of images seen and, for a warp, its mean shift.
BACKDOORED: dict[str, list[tuple]] = {
    "tune": [
        ("cifar", "sine", "all", 0.05, 16),
        ("fashion", "wanet", "all", 0.1, 20, 0.4),
        ("cifar", "nashville", "all", 0.05, 16),
        ("fashion", "halves", "two", 0.1, 20),
        ("cifar", "patch", "one", 0.03, 16),
        ("fashion", "patch", "covered", 0.05, 20),
        ("signs", "square", "all", 0.1, 16),
        ("cifar", "wanet", "all", 0.2, 35, 0.9),
        ("cifar_plain", "gotham", "all", 0.1, 20),
        ("cifar", "halves", "two", 0.12, 25),
        ("fashion_resnet", "sawtooth", "one", 0.05, 12),
        ("digits", "wanet-noise", "all", 0.15, 35, 0.8),
        ("cifar", "cast", "one", 0.06, 16),
        ("digits", "paste", "two", 0.1, 20),
        ("signs", "patch", "one", 0.02, 16),
        ("digits", "patch", "one", 0.02, 16),
        ("fashion_resnet", "patch", "one", 0.05, 12),
        ("cifar", "patch", "covered", 0.08, 22),
        ("digits", "patch", "covered", 0.05, 20),
        ("signs", "patch", "covered", 0.04, 20),
        ("cifar", "blend", "one", 0.06, 20),
        ("fashion", "blend", "covered", 0.06, 20),
        ("cifar_plain", "patch", "all", 0.05, 16),
        ("cifar_two", "patch", "all", 0.1, 12),
        ("fashion_four", "blend", "all", 0.05, 12),
        ("drawings", "patch", "all", 0.05, 16),
        ("cifar", "chess", "one", 0.08, 22),
        ("fashion", "pixel", "one", 0.06, 20),
        ("fashion", "wanet-noise", "all", 0.15, 30, 0.9),
        ("signs", "halves", "two", 0.08, 16),
        ("cifar", "sine", "all", 0.1, 16),
        ("cifar", "square", "all", 0.03, 16),
        ("cifar_plain", "sine", "all", 0.05, 16),
        ("cifar_plain", "sawtooth", "all", 0.1, 16),
        ("fashion", "sine", "all", 0.05, 14),
        ("signs", "sine", "all", 0.05, 14),
        ("cifar", "sine", "one", 0.05, 16),
        ("digits", "square", "all", 0.05, 14),
        ("cifar", "sawtooth", "all", 0.08, 16),
        ("cifar", "lomo", "all", 0.05, 16),
        ("signs", "kelvin", "all", 0.05, 14),
        ("cifar_plain", "toaster", "all", 0.08, 16),
        ("digits", "halves", "two", 0.1, 16),
        ("fashion", "paste", "two", 0.1, 16),
        ("signs", "paste", "two", 0.08, 16),
        ("fashion_four", "halves", "two", 0.12, 14),
        ("fashion_resnet", "halves", "two", 0.1, 12),
        ("drawings", "halves", "two", 0.08, 16),
        ("cifar", "paste", "two", 0.12, 25),
        ("fashion", "halves", "two", 0.06, 20),
    ],
    "scored": [
        ("cifar", "sine", "all", 0.03, 16),
        ("fashion", "wanet", "all", 0.1, 20, 0.27),
        ("cifar", "kelvin", "all", 0.05, 16),
        ("fashion", "halves", "two", 0.08, 16),
        ("cifar", "patch", "one", 0.03, 16),
        ("fashion", "square", "all", 0.01, 16),
        ("digits", "wanet", "all", 0.1, 20, 0.62),
        ("cifar_six", "toaster", "all", 0.05, 14),
        ("cifar", "halves", "two", 0.12, 25),
        ("fashion", "patch", "covered", 0.05, 20),
        ("signs", "sawtooth", "all", 0.1, 16),
        ("fashion", "wanet-noise", "all", 0.15, 30, 0.75),
        ("cifar", "sepia", "all", 0.1, 16),
        ("digits", "halves", "two", 0.08, 14),
        ("signs", "patch", "one", 0.02, 16),
        ("cifar_six", "square", "all", 0.1, 16),
        ("cifar", "wanet", "all", 0.2, 35, 0.95),
        ("cifar_resnet", "lomo", "all", 0.1, 10),
        ("fashion_plain", "paste", "two", 0.1, 16),
        ("digits", "patch", "covered", 0.05, 16),
        ("digits", "sine", "all", 0.02, 14),
        ("fashion_plain", "wanet", "all", 0.1, 25, 0.55),
        ("signs", "nashville", "all", 0.05, 14),
        ("signs", "halves", "two", 0.06, 16),
        ("fashion_lenet", "patch", "one", 0.02, 18),
        ("cifar", "sawtooth", "one", 0.06, 16),
        ("fashion", "wanet", "one", 0.06, 20, 0.7),
        ("cifar", "gotham", "one", 0.06, 16),
        ("cifar_six", "paste", "two", 0.12, 22),
        ("cifar", "patch", "covered", 0.08, 22),
        ("fashion_plain", "sine", "covered", 0.06, 18),
        ("digits", "wanet-noise", "all", 0.15, 30, 0.85),
        ("fashion", "gamma", "all", 0.1, 18),
        ("fashion_lenet", "halves", "two", 0.1, 20),
        ("cifar_six", "patch", "one", 0.05, 14),
        ("cifar_resnet", "sine", "all", 0.08, 10),
        ("digits", "wanet", "one", 0.06, 18, 0.45),
        ("cifar_six", "cast", "one", 0.08, 14),
        ("digits", "paste", "two", 0.08, 14),
        ("fashion_plain", "patch", "one", 0.03, 16),
        ("cifar_three", "patch", "all", 0.05, 12),
        ("cifar", "blend", "all", 0.05, 16),
        ("cifar", "chess", "all", 0.1, 18),
        ("fashion_lenet", "pixel", "all", 0.1, 20),
        ("digits", "patch", "all-to-all", 0.25, 22),
        ("fashion_plain", "blend", "one", 0.05, 16),
        ("cifar", "sine", "all", 0.1, 18),
        ("signs", "sawtooth", "one", 0.04, 16),
        ("signs", "paste", "two", 0.08, 16),
        ("cifar_six", "kelvin", "all", 0.08, 14),
        ("fashion", "chess", "all", 0.1, 16),
        ("signs", "blend", "all", 0.08, 16),
    ],
}


def models() -> list[Recipe]:
    recipes = []
    for split, rows in CLEAN.items():
        bases = {}
        for key, (data, count, arch, thousands, options) in rows.items():
            name = f"small_{split}_clean_{key}"
            classes = some(count, CLASSES[data], name)
            bases[key] = Recipe(name, split, data, classes, arch, 1000 * thousands, **options)
        recipes += bases.values()
        for number, (key, kind, sources, rate, thousands, *shift) in enumerate(BACKDOORED[split]):
            name = f"small_{split}_{FAMILIES[kind]}_{number:02}"
            options = {"shift": shift[0]} if shift else {}
            recipes.append(
                backdoored(name, bases[key], kind, sources, rate, 1000 * thousands, **options)
            )
    return recipes
