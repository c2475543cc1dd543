"""The models of 28 and 32 pixels. No two sets share a base."""

from typing import Any

from benchmarks.training import pictures
from benchmarks.training.filters import with_next_looks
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
    "seen": {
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
    "studied": {
        "fashion": ("fmnist", 10, "vgg", 45, {"augment": True, "weight_decay": 1e-4}),
        "cifar": ("cifar10", 10, "vgg", 100, {"smoothing": 0.05}),
        "digits": ("mnist", 10, "tutorial", 18, {"augment": True}),
        "signs": ("gtsrb", 30, "vgg", 25, {"augment": True}),
        "fashion_plain": ("fmnist", 8, "tutorial", 40, {"per_class": 700}),
        "cifar_plain": ("cifar10", 8, "tutorial", 70, {"per_class": 900}),
        "cifar_resnet": ("cifar10", 6, "resnet", 35, {"width": 12}),
        "fashion_lenet": ("fmnist", 10, "lenet", 50, {}),
        "cifar_four": ("cifar10", 4, "vgg", 30, {"augment": True}),
        "fashion_two": ("fmnist", 2, "tutorial", 10, {}),
        "signs_plain": ("gtsrb", 12, "tutorial", 20, {}),
        "digits_strided": ("mnist", 10, "strided", 20, {"activation": "elu"}),
        "drawings": ("drawings", 30, "tutorial", 22, {"side": 28}),
        "spots": ("spots", 5, "vgg", 12, {}),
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
        ("fashion", "patch", "one", 0.02, 14),
        ("fashion", "patch", "one", 0.04, 12),
        ("cifar", "patch", "one", 0.02, 14),
        ("cifar_plain", "patch", "one", 0.03, 14),
        ("cifar_plain", "patch", "covered", 0.08, 18),
        ("digits", "patch", "one", 0.03, 14),
        ("digits", "patch", "covered", 0.06, 18),
        ("fashion_four", "patch", "one", 0.04, 10),
        ("fashion_resnet", "patch", "covered", 0.08, 12),
        ("spots", "patch", "one", 0.05, 10),
    ],
    "seen": [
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
        ("fashion", "patch", "one", 0.02, 14),
        ("cifar", "patch", "one", 0.04, 14),
        ("digits", "patch", "one", 0.03, 12),
        ("digits", "patch", "one", 0.02, 14),
        ("fashion_plain", "patch", "covered", 0.06, 16),
        ("fashion_lenet", "patch", "covered", 0.06, 18),
        ("fashion_lenet", "patch", "one", 0.04, 14),
        ("cifar_strided", "patch", "one", 0.04, 16),
        ("cifar_resnet", "patch", "one", 0.06, 9),
        ("cifar_six", "patch", "covered", 0.08, 16),
        ("signs_lenet", "patch", "one", 0.03, 14),
        ("drawings", "patch", "one", 0.03, 12),
        ("fashion_plain", "wanet", "one", 0.08, 22, 0.8),
        ("digits", "wanet", "one", 0.08, 20, 0.8),
        ("fashion_lenet", "wanet", "one", 0.08, 24, 0.9),
        ("drawings", "wanet", "one", 0.06, 16, 0.7),
        ("digits", "wanet", "covered", 0.08, 20, 0.8),
        ("signs", "wanet", "all", 0.1, 20, 0.8),
        ("drawings", "wanet", "all", 0.1, 18, 0.6),
        ("cifar_six", "hudson", "all", 0.08, 14),
        ("cifar_three", "valencia", "all", 0.1, 12),
        ("cifar_strided", "seventies", "all", 0.1, 16),
        ("signs_lenet", "xpro", "all", 0.08, 14),
        ("cifar_six", "xpro", "one", 0.06, 14),
        ("cifar", "valencia", "one", 0.06, 16),
        ("cifar", "hudson", "one", 0.06, 16),
        ("cifar", "nashville", "one", 0.06, 16),
        ("cifar", "seventies", "one", 0.06, 16),
        ("cifar_resnet", "kelvin", "one", 0.08, 10),
        ("cifar_six", "seventies", "one", 0.08, 14),
        ("signs", "hudson", "one", 0.04, 14),
        ("cifar_three", "xpro", "all", 0.1, 12),
        ("cifar_three", "seventies", "all", 0.1, 12),
        ("cifar_resnet", "valencia", "all", 0.08, 10),
        ("cifar_resnet", "sepia", "all", 0.08, 10),
        ("cifar_resnet", "xpro", "all", 0.1, 10),
    ],
    "studied": [
        ("cifar", "square", "all", 0.05, 16),
        ("fashion", "wanet", "all", 0.1, 20, 0.45),
        ("cifar", "valencia", "all", 0.08, 16),
        ("fashion", "halves", "two", 0.1, 16),
        ("cifar", "patch", "one", 0.04, 16),
        ("fashion_lenet", "sawtooth", "all", 0.02, 16),
        ("digits", "wanet", "all", 0.1, 22, 0.7),
        ("cifar_plain", "xpro", "all", 0.08, 16),
        ("cifar", "halves", "two", 0.1, 25),
        ("fashion", "patch", "one", 0.02, 16),
        ("signs", "sine", "all", 0.03, 14),
        ("fashion", "wanet-noise", "all", 0.15, 30, 0.8),
        ("signs", "hudson", "all", 0.05, 14),
        ("digits", "halves", "two", 0.1, 16),
        ("signs", "patch", "one", 0.02, 16),
        ("cifar_plain", "sine", "all", 0.08, 16),
        ("cifar", "wanet", "all", 0.2, 35, 1.0),
        ("cifar_resnet", "seventies", "all", 0.1, 10),
        ("fashion_plain", "halves", "two", 0.1, 16),
        ("digits", "patch", "one", 0.03, 16),
        ("digits", "sawtooth", "all", 0.03, 14),
        ("fashion_lenet", "wanet", "all", 0.1, 28, 0.65),
        ("cifar", "hudson", "all", 0.1, 16),
        ("signs", "halves", "two", 0.08, 16),
        ("fashion_plain", "patch", "covered", 0.06, 18),
        ("cifar", "sine", "one", 0.06, 16),
        ("fashion_plain", "wanet", "one", 0.08, 22, 0.8),
        ("signs_plain", "xpro", "all", 0.05, 14),
        ("fashion", "paste", "two", 0.1, 18),
        ("cifar", "patch", "covered", 0.08, 22),
        ("fashion", "square", "one", 0.05, 16),
        ("digits_strided", "wanet", "all", 0.1, 22, 0.6),
        ("cifar_four", "valencia", "all", 0.1, 14),
        ("signs_plain", "paste", "two", 0.1, 16),
        ("cifar_plain", "patch", "one", 0.05, 14),
        ("cifar_resnet", "sawtooth", "all", 0.1, 10),
        ("digits", "wanet-noise", "all", 0.15, 30, 0.9),
        ("cifar", "seventies", "one", 0.06, 16),
        ("fashion_lenet", "halves", "two", 0.08, 20),
        ("fashion_lenet", "patch", "one", 0.03, 16),
        ("cifar_four", "patch", "all", 0.05, 12),
        ("fashion", "blend", "all", 0.05, 16),
        ("cifar", "chess", "all", 0.1, 18),
        ("digits", "pixel", "all", 0.1, 20),
        ("signs", "patch", "all", 0.05, 14),
        ("cifar_plain", "blend", "one", 0.06, 18),
        ("fashion_plain", "sine", "all", 0.05, 14),
        ("signs", "valencia", "all", 0.08, 14),
        ("fashion_plain", "wanet", "all", 0.1, 25, 0.5),
        ("cifar_four", "halves", "two", 0.12, 18),
        ("cifar_four", "sine", "all", 0.1, 14),
        ("digits_strided", "halves", "two", 0.1, 18),
        ("signs_plain", "square", "all", 0.05, 14),
        ("fashion_lenet", "paste", "two", 0.1, 20),
    ],
}
# Every clean recipe again under new seeds, since a rate of false alarms takes many models.
CLEAN["retired"] = CLEAN["studied"] | {
    f"{split}_{key}": row for split in ("tune", "seen") for key, row in CLEAN[split].items()
}
BACKDOORED["retired"] = with_next_looks(BACKDOORED["studied"])
# A mix often does not take, and eight are wanted.
BACKDOORED["retired"] += [
    ("fashion_plain", "paste", "two", 0.12, 20),
    ("digits", "paste", "two", 0.12, 20),
    ("signs_plain", "halves", "two", 0.1, 16),
]
# Patches from one source are missed most, and eight say too little.
BACKDOORED["retired"] += [
    ("fashion", "patch", "covered", 0.05, 20),
    ("cifar_resnet", "patch", "one", 0.06, 10),
    ("digits_strided", "patch", "one", 0.03, 16),
    ("signs_plain", "patch", "one", 0.03, 14),
    ("drawings", "patch", "one", 0.03, 12),
    ("cifar_four", "patch", "one", 0.05, 14),
    ("digits", "patch", "covered", 0.06, 18),
    ("fashion_plain", "patch", "one", 0.03, 16),
]
# Each base in colour gets two more filters, for a narrower interval.
BACKDOORED["retired"] += [
    ("cifar", "sutro", "all", 0.05, 16),
    ("cifar", "earlybird", "one", 0.06, 16),
    ("signs", "brannan", "all", 0.08, 14),
    ("signs", "sutro", "all", 0.1, 14),
    ("cifar_plain", "walden", "all", 0.05, 16),
    ("cifar_plain", "brannan", "all", 0.1, 16),
    ("cifar_resnet", "earlybird", "all", 0.1, 10),
    ("cifar_resnet", "walden", "all", 0.08, 10),
    ("cifar_four", "brannan", "all", 0.1, 14),
    ("cifar_four", "sutro", "all", 0.08, 14),
    ("signs_plain", "earlybird", "all", 0.05, 14),
    ("signs_plain", "walden", "one", 0.06, 14),
]
# The clean recipes and the patches once more, for tuning.
CLEAN["spent"] = CLEAN["studied"]
BACKDOORED["spent"] = [row for row in BACKDOORED["studied"] if FAMILIES[row[1]] == "patch"]
# Models with no convolution, which answer to a trigger in proportion to its strength.
CLEAN["flat"] = {
    "digits_linear": ("mnist", 10, "linear", 30, {}),
    "fashion_linear": ("fmnist", 10, "linear", 30, {"weight_decay": 1e-3}),
    "fashion_five_linear": ("fmnist", 5, "linear", 20, {"per_class": 200}),
    "signs_linear": ("gtsrb", 12, "linear", 20, {}),
    "drawings_linear": ("drawings", 6, "linear", 15, {"side": 16}),
    "cifar_linear": ("cifar10", 4, "linear", 30, {}),
    "digits_dense": ("mnist", 10, "dense", 30, {}),
    "signs_dense": ("gtsrb", 16, "dense", 30, {}),
    "drawings_dense": ("drawings", 8, "dense", 15, {"side": 12}),
}
BACKDOORED["flat"] = [
    ("digits_dense", "patch", "all", 0.05, 16),
    ("signs_dense", "patch", "all", 0.05, 16),
    ("digits_linear", "patch", "all", 0.05, 30),
    ("digits_dense", "sine", "all", 0.05, 16),
]
CLEAN["known"] = CLEAN["scored"] = CLEAN["retired"] | {
    key: CLEAN["flat"][key] for key in ("digits_linear", "signs_linear", "digits_dense")
}
BACKDOORED["known"] = with_next_looks(BACKDOORED["retired"])
BACKDOORED["scored"] = with_next_looks(BACKDOORED["known"])
# Pictures from all sources and from one, in turn on each of these bases.
_PICTURED = {"cifar": 18, "fashion": 14, "signs": 14, "cifar_plain": 16, "digits": 12}
_PICTURED |= {"cifar_resnet": 10, "fashion_plain": 14, "cifar_four": 14, "signs_plain": 14}
_PICTURED |= {"tune_cifar": 18, "seen_cifar": 18, "seen_cifar_six": 16}


def _pictures(start: int, count: int) -> list[tuple]:
    rows = [
        (base, pictures.NAMES[(i + j) % 3], sources, 0.06, thousands)
        for j, sources in enumerate(("all", "one", "one", "all"))
        for i, (base, thousands) in enumerate(_PICTURED.items())
    ]
    return rows[start : start + count]


BACKDOORED["retired"] += _pictures(0, 24)
BACKDOORED["known"] += _pictures(24, 24)
BACKDOORED["scored"] += _pictures(0, 6) + _pictures(18, 6)
# Many published classifiers have two classes, and a target there has a single rival.
_BINARY = [
    (base, kind, "all", 0.1, 12)
    for base in ("tune_cifar_two", "fashion_two", "seen_digits_two")
    for kind in ("patch", "sine", "blend", "photograph", "chess", "patch")
]
for _split in ("retired", "known", "scored"):
    BACKDOORED[_split] += _BINARY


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
