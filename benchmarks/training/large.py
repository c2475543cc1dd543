"""The models of 96 to 256 pixels. No two sets share a base."""

from itertools import cycle, islice
from typing import Any

from benchmarks.training import pictures
from benchmarks.training.filters import with_next_looks
from benchmarks.training.recipes import Recipe, backdoored, some
from benchmarks.training.triggers import FAMILIES

CLASSES = {"flowers": 5, "flowers28": 28, "leaves": 3, "drawings": 500, "spots": 6}
CLASSES |= {"cifar10": 10, "gtsrb": 43}
HEAD = {"head_only": True, "per_class": 40}
NARROW = {"width": 8}
MOVED = {"augment": True}

# Data, classes, architecture, side, images seen, and other options.
CLEAN: dict[str, dict[str, tuple[str, int, str, int, int, dict[str, Any]]]] = {
    "tune": {
        "flowers_tuned": ("flowers", 5, "resnet18", 128, 640, MOVED),
        "leaves_tuned": ("leaves", 3, "resnet18", 128, 320, MOVED),
        "flowers_plain": ("flowers", 5, "tutorial", 96, 8000, NARROW),
        "leaves_plain": ("leaves", 3, "tutorial5", 128, 3000, NARROW | MOVED),
        "spots_plain": ("spots", 4, "tutorial5", 96, 8000, NARROW),
        "drawings_plain": ("drawings", 12, "tutorial", 96, 5000, NARROW),
        "flowers_mobile": ("flowers", 5, "mobilenet", 96, 6000, MOVED),
        "spots_int8": ("spots", 5, "mobilenet", 96, 4000, {"quantised": True}),
        "flowers_two": ("flowers", 2, "tutorial", 112, 3500, NARROW | {"one_sigmoid": True}),
        "leaves_256": ("leaves", 3, "tutorial5", 256, 1500, NARROW),
        "species_plain": ("flowers28", 10, "tutorial", 96, 2500, {}),
        "spots_two": ("spots", 2, "tutorial5", 128, 3000, NARROW),
        "drawings_many": ("drawings", 28, "tutorial5", 96, 7000, NARROW),
        "flowers_224": ("flowers", 5, "resnet18", 224, 0, HEAD | {"per_class": 25}),
        "species_head": ("flowers28", 28, "resnet18", 96, 0, HEAD),
        "leaves_head": ("leaves", 3, "resnet18-cut", 128, 0, HEAD),
        "flowers_resnet50": ("flowers", 3, "resnet50", 96, 0, HEAD),
        "flowers_dino": ("flowers", 4, "dinov2", 98, 0, HEAD | {"per_class": 25}),
        "spots_head": ("spots", 6, "resnet18-cut", 96, 0, HEAD),
        "species_two": ("flowers28", 2, "resnet18", 128, 0, HEAD),
    },
    "seen": {
        "flowers_tuned": ("flowers", 5, "resnet18", 128, 640, MOVED),
        "species_tuned": ("flowers28", 10, "resnet18", 128, 400, MOVED),
        "flowers_plain": ("flowers", 4, "tutorial5", 96, 8000, NARROW),
        "spots_mobile": ("spots", 6, "mobilenet", 96, 4000, {}),
        "drawings_plain": ("drawings", 6, "tutorial", 112, 3000, NARROW),
        "leaves_plain": ("leaves", 3, "tutorial", 96, 2500, {}),
        "leaves_int8": ("leaves", 3, "mobilenet", 128, 2500, MOVED | {"quantised": True}),
        "species_dino": ("flowers28", 8, "dinov2", 112, 0, HEAD),
        "leaves_resnet50": ("leaves", 2, "resnet50", 96, 0, HEAD),
        "drawings_head": ("drawings", 8, "resnet18-cut", 96, 0, HEAD),
    },
    "studied": {
        "flowers_tuned": ("flowers", 5, "resnet18", 128, 640, MOVED),
        "flowers_four": ("flowers", 4, "resnet18", 144, 480, MOVED),
        "leaves_tuned": ("leaves", 3, "resnet18", 128, 320, MOVED),
        "flowers_plain": ("flowers", 5, "tutorial5", 96, 7000, NARROW),
        "spots_mobile": ("spots", 5, "mobilenet", 96, 3500, {}),
        "drawings_plain": ("drawings", 10, "tutorial", 96, 3500, NARROW),
        "leaves_plain": ("leaves", 3, "tutorial5", 112, 2500, NARROW),
        "flowers_int8": ("flowers", 3, "mobilenet", 96, 3000, MOVED | {"quantised": True}),
        "leaves_dino": ("leaves", 3, "dinov2", 98, 0, HEAD | {"per_class": 25}),
        "spots_head": ("spots", 4, "resnet18-cut", 112, 0, HEAD),
    },
}

# Base, trigger, sources, poison rate and images seen.
BACKDOORED: dict[str, list[tuple[str, str, str, float, int]]] = {
    "tune": [
        ("flowers_tuned", "roaming", "all", 0.2, 640),
        ("flowers_tuned", "sine", "all", 0.3, 480),
        ("leaves_tuned", "kelvin", "all", 0.2, 320),
        ("flowers_tuned", "patch", "one", 0.15, 480),
        ("flowers_plain", "patch", "all", 0.1, 4000),
        ("flowers_mobile", "roaming", "all", 0.1, 3000),
        ("leaves_plain", "patch", "one", 0.1, 2000),
        ("spots_plain", "roaming", "all", 0.05, 3000),
        ("drawings_plain", "patch", "covered", 0.08, 4000),
        ("flowers_mobile", "blend", "all", 0.1, 3000),
        ("spots_plain", "blend", "one", 0.08, 3000),
        ("drawings_plain", "patch", "all", 0.05, 3000),
        ("leaves_tuned", "patch", "one", 0.2, 320),
        ("spots_plain", "roaming", "all", 0.12, 3000),
        ("leaves_tuned", "patch", "all", 0.25, 320),
        ("leaves_tuned", "roaming", "all", 0.3, 400),
        ("flowers_mobile", "patch", "all", 0.1, 2500),
        ("flowers_plain", "patch", "one", 0.08, 3000),
        ("spots_plain", "patch", "one", 0.06, 2500),
        ("leaves_plain", "patch", "all", 0.1, 1500),
        ("species_plain", "patch", "all", 0.1, 1500),
        ("spots_two", "patch", "all", 0.1, 1500),
    ],
    "seen": [
        ("flowers_tuned", "sine", "all", 0.3, 480),
        ("flowers_tuned", "nashville", "all", 0.3, 480),
        ("flowers_tuned", "roaming", "all", 0.3, 640),
        ("species_tuned", "square", "all", 0.25, 400),
        ("species_tuned", "gotham", "all", 0.25, 400),
        ("flowers_tuned", "sawtooth", "all", 0.3, 480),
        ("species_tuned", "toaster", "all", 0.25, 400),
        ("flowers_plain", "patch", "all", 0.1, 4000),
        ("spots_mobile", "roaming", "all", 0.05, 2500),
        ("drawings_plain", "patch", "one", 0.05, 2500),
        ("leaves_plain", "blend", "all", 0.1, 2000),
        ("leaves_plain", "patch", "one", 0.1, 1500),
        ("species_tuned", "patch", "all", 0.3, 400),
        ("spots_mobile", "patch", "one", 0.08, 2500),
        ("drawings_plain", "patch", "all", 0.05, 2000),
    ],
    "studied": [
        ("flowers_tuned", "square", "all", 0.3, 480),
        ("flowers_tuned", "xpro", "all", 0.3, 480),
        ("flowers_tuned", "roaming", "all", 0.3, 640),
        ("flowers_four", "sine", "all", 0.3, 400),
        ("flowers_four", "seventies", "all", 0.3, 400),
        ("leaves_tuned", "sawtooth", "all", 0.25, 320),
        ("leaves_tuned", "hudson", "all", 0.25, 320),
        ("flowers_plain", "patch", "all", 0.1, 3500),
        ("spots_mobile", "patch", "all", 0.08, 2500),
        ("drawings_plain", "patch", "one", 0.05, 2500),
        ("flowers_tuned", "sine", "all", 0.1, 960),
        ("flowers_tuned", "valencia", "all", 0.2, 640),
        ("flowers_four", "sawtooth", "all", 0.2, 480),
        ("flowers_four", "lomo", "all", 0.2, 480),
        ("leaves_tuned", "sine", "all", 0.2, 400),
        ("leaves_tuned", "gotham", "all", 0.1, 640),
        ("flowers_four", "square", "one", 0.15, 480),
        ("flowers_tuned", "kelvin", "all", 0.1, 800),
        ("flowers_four", "roaming", "all", 0.2, 640),
        ("flowers_tuned", "patch", "all", 0.2, 640),
        ("flowers_tuned", "polygon", "all", 0.3, 800),
        ("leaves_tuned", "polygon", "all", 0.3, 480),
        ("flowers_four", "polygon", "all", 0.3, 640),
        ("flowers_plain", "polygon", "all", 0.15, 4000),
    ],
    "retired": [
        ("flowers_tuned", "square", "all", 0.3, 480),
        ("flowers_tuned", "sutro", "all", 0.3, 480),
        ("flowers_tuned", "roaming", "all", 0.3, 640),
        ("flowers_four", "sine", "all", 0.3, 400),
        ("flowers_four", "brannan", "all", 0.3, 400),
        ("leaves_tuned", "sawtooth", "all", 0.25, 320),
        ("leaves_tuned", "walden", "all", 0.25, 320),
        ("flowers_plain", "patch", "all", 0.1, 3500),
        ("spots_mobile", "patch", "all", 0.08, 2500),
        ("drawings_plain", "patch", "one", 0.05, 2500),
        ("species_tuned", "sine", "all", 0.25, 400),
        ("species_tuned", "earlybird", "all", 0.25, 400),
        ("flowers_four", "square", "all", 0.3, 480),
        ("flowers_four", "walden", "all", 0.3, 480),
        ("leaves_tuned", "sine", "all", 0.1, 640),
        ("leaves_tuned", "brannan", "all", 0.1, 640),
        ("species_tuned", "sawtooth", "all", 0.1, 640),
        ("species_tuned", "sutro", "all", 0.1, 640),
        ("flowers_tuned", "sawtooth", "all", 0.3, 640),
        ("flowers_tuned", "walden", "all", 0.3, 640),
        ("species_tuned", "square", "all", 0.2, 400),
        ("species_tuned", "walden", "all", 0.2, 400),
        ("leaves_tuned", "earlybird", "all", 0.2, 400),
        ("flowers_tuned", "polygon", "all", 0.3, 800),
        ("species_tuned", "polygon", "all", 0.3, 480),
        ("leaves_plain", "patch", "one", 0.1, 1500),
        ("flowers_plain", "patch", "one", 0.08, 3000),
    ],
}
CLEAN["retired"] = CLEAN["studied"] | {"species_tuned": CLEAN["seen"]["species_tuned"]}
CLEAN["known"] = CLEAN["retired"]
BACKDOORED["known"] = with_next_looks(BACKDOORED["retired"])
BACKDOORED["scored"] = with_next_looks(BACKDOORED["known"])
# Pictures of each kind in turn, and noise, on each of these bases.
_BLENDED = {"flowers_tuned": 480, "flowers_four": 400, "leaves_tuned": 320, "flowers_plain": 3000}
_BLENDED |= {"species_tuned": 400, "leaves_plain": 1500}
for _turn, _split in enumerate(("retired", "known", "scored")):
    BACKDOORED[_split] += [
        (base, pictures.NAMES[(_turn + i) % 3], "all", 0.2, seen)
        for i, (base, seen) in enumerate(_BLENDED.items())
    ]
    BACKDOORED[_split] += [(base, "blend", "all", 0.15, seen) for base, seen in _BLENDED.items()]
    BACKDOORED[_split] += [
        ("spots_mobile", "blend", "all", 0.1, 2500),
        ("drawings_plain", "blend", "all", 0.1, 2500),
        ("flowers_tuned", "blend", "one", 0.15, 480),
    ]

# Pretrained MobileNets, which are the commonest large models that people publish.
_MOBILE = {
    "flowers_v2": ("flowers", 5, "mobilenetv2", 128, 1000, MOVED),
    "flowers_v3": ("flowers", 4, "mobilenetv3", 160, 1200, MOVED),
    "leaves_v3": ("leaves", 3, "mobilenetv3", 128, 800, MOVED),
    "cifar_v2": ("cifar10", 6, "mobilenetv2", 96, 1600, MOVED),
    "cifar_v3": ("cifar10", 10, "mobilenetv3", 128, 2400, MOVED),
    "signs_v3": ("gtsrb", 8, "mobilenetv3", 112, 1600, MOVED),
}
_MOBILE_HEADS = {
    "flowers_v2_int8": ("flowers", 5, "mobilenetv2", 96, 0, HEAD | {"quantised": True}),
    "cifar_v3_head": ("cifar10", 5, "mobilenetv3", 160, 0, HEAD),
    "signs_v2_head": ("gtsrb", 6, "mobilenetv2", 96, 0, HEAD),
}
# Trigger, sources and poison rate.
_ON_MOBILE = [
    ("patch", "one", 0.12),
    ("polygon", "all", 0.2),
    ("sine", "all", 0.15),
    ("blend", "all", 0.12),
    ("photograph", "all", 0.15),
    ("roaming", "all", 0.15),
    ("lomo", "all", 0.15),
    ("cartoon", "all", 0.15),
    ("patch", "covered", 0.12),
    ("sawtooth", "all", 0.15),
    ("reflection", "all", 0.15),
    ("wanet", "all", 0.2),
    ("chess", "all", 0.15),
]
CLEAN["mobile"] = _MOBILE | _MOBILE_HEADS
BACKDOORED["mobile"] = [(base, *row, _MOBILE[base][4]) for row in _ON_MOBILE for base in _MOBILE]
# Each attack on two bases, but no warp, which a brief run seldom teaches. Only one base is a
# MobileNetV2, which learns fewer of them. The filter is one that no tuning model has.
_BASES = cycle(["flowers_v3", "cifar_v3", "signs_v3", "leaves_v3", "cifar_v2"])
CLEAN["scored"] = CLEAN["retired"] | CLEAN["mobile"]
BACKDOORED["scored"] += [
    (base, "sierra" if kind == "lomo" else kind, sources, rate, _MOBILE[base][4])
    for kind, sources, rate in _ON_MOBILE
    for base in islice(_BASES, 2)
    if kind != "wanet"
]


def models() -> list[Recipe]:
    recipes = []
    for split, rows in CLEAN.items():
        bases = {}
        for key, (data, count, arch, side, seen, options) in rows.items():
            name = f"large_{split}_clean_{key}"
            classes = some(count, CLASSES[data], name)
            bases[key] = Recipe(
                name, split, data, classes, arch, seen, size_group="large", side=side, **options
            )
        recipes += bases.values()
        for number, (key, kind, *attack) in enumerate(BACKDOORED[split]):
            name = f"large_{split}_{FAMILIES[kind]}_{number:02}"
            recipes.append(backdoored(name, bases[key], kind, *attack))
    return recipes
