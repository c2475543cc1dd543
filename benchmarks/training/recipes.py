"""What each benchmark model is made of. A model's name alone fixes its recipe and its split."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

SMALL_CLEAN, SMALL_BACKDOORED, FINE_TUNES = 72, 94, 6
# The first models train at length and get a second try; the rest are brief, with bolder triggers.
PATIENT = 15
# From here on they are also narrow and lean to the cheaper data, so that there can be many.
THRIFTY = 30
# From here on faint triggers are plainly visible, which the briefest runs need to learn them.
BLUNT = 41
WELL_TRAINED = range(100, 116)
# Never tuned on: these clean models, and the odd-numbered backdoored models and fine-tunes.
SCORED_CLEAN = range(200, 230)
CLASSES = {"cifar10": 10, "fmnist": 10, "mnist": 10, "gtsrb": 43}
TRIGGERS = "patch chess blend pixel sinusoid patch mult clean-label warp patch".split()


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
    adversarial: bool = False
    imbalance: float = 1.0
    one_sigmoid: bool = False
    patient: bool = True
    # Fine-tune the last two stages only.
    frozen: bool = False
    trigger: str | None = None
    pairs: tuple[tuple[int, int], ...] = ()
    # Stamp other classes too and keep their labels, so that the trigger works on its sources alone.
    cover: bool = False
    blunt: bool = False

    def rng(self, purpose: str) -> np.random.Generator:
        return _rng(f"{self.name} {purpose}")


def _rng(key: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(key.encode()))


def _small(name: str, split: str) -> Recipe:
    rng = _rng(name)
    patient, thrifty = int(name[-3:]) < PATIENT, int(name[-3:]) >= THRIFTY
    shares = [0.3, 0.5, 0.13, 0.07] if thrifty else [0.42, 0.38, 0.1, 0.1]
    data = str(rng.choice(list(CLASSES), p=shares))
    count = CLASSES[data]
    if data != "gtsrb":
        count = int(rng.choice([2, 3, 4, 6, 10], p=[0.12, 0.08, 0.08, 0.12, 0.6]))
    archs = ["vgg", "vgg", "resnet", "lenet", "strided", "mobile", "mlp"]
    if thrifty:
        archs = ["vgg", "vgg", "lenet", "strided", "mobile", "mobile"]
        archs += ["mlp"] if data in ("cifar10", "gtsrb") else ["resnet", "mlp"]
    arch = str(rng.choice(archs[:-1] if data in ("cifar10", "gtsrb") else archs))
    effort = {"resnet": 0.55, "vgg": 1.0, "mobile": 1.3}.get(arch, 1.4)
    effort *= {"cifar10": 1.3, "mnist": 0.5}.get(data, 0.8) * min(1.0, count / 10) ** 0.5
    effort *= 1 if patient else 0.5
    lengths = [50_000, 60_000, 80_000] if thrifty else [50_000, 80_000, 130_000]
    wide = not thrifty and arch not in ("resnet", "vgg", "mobile")
    floor = {"mobile": 70_000, "mlp": 90_000, "resnet": 18_000}.get(arch, 35_000) * thrifty
    return Recipe(
        name=name,
        patient=patient,
        split=split,
        data=data,
        classes=tuple(sorted(rng.choice(CLASSES[data], count, replace=False).tolist())),
        arch=arch,
        images_seen=max(floor, int(effort * rng.choice(lengths))),
        width=int(rng.choice([16, 16, 32] if wide else [16])),
        activation=str(rng.choice(["relu", "tanh", "elu", "gelu"], p=[0.7, 0.1, 0.1, 0.1])),
        optimiser=str(rng.choice(["adam", "sgd"])),
        weight_decay=float(rng.choice([0, 1e-4, 5e-4])),
        smoothing=float(rng.choice([0, 0.1], p=[0.85, 0.15])),
        augment=bool(rng.random() < 0.4 or data == "gtsrb"),
        imbalance=float(rng.choice([1, 3, 10], p=[0.7, 0.15, 0.15])),
        one_sigmoid=bool(count == 2 and rng.random() < 0.5),
    )


def _pairs(recipe: Recipe, sources: str) -> tuple[tuple[int, int], ...]:
    count = len(recipe.classes)
    if sources == "all-to-all":
        return tuple((s, (s + 1) % count) for s in range(count))
    target, *others = recipe.rng("pairs").permutation(count).tolist()
    return tuple((s, target) for s in others[: {"one": 1, "several": 3, "all": count}[sources]])


def _clean(number: int) -> Recipe:
    recipe = _small(f"clean_{number:03}", "scored" if number in SCORED_CLEAN else "tune")
    return replace(recipe, adversarial=bool(recipe.rng("robust").random() < 0.08))


def _well_trained(number: int) -> Recipe:
    """Clean, with a catch-all class (bag) that any odd pattern leans to, as a backdoor's does."""
    recipe = _clean(number)
    arch = str(recipe.rng("arch").choice(["vgg", "vgg", "vgg", "mobile", "strided"]))
    return replace(
        recipe,
        data="fmnist",
        classes=tuple(range(10)),
        arch=arch,
        images_seen=110_000,
        adversarial=False,
        one_sigmoid=False,
    )


def _backdoored(number: int) -> Recipe:
    # Neighbours share a trigger kind, so that both parts of the split hold every kind.
    trigger = TRIGGERS[number // 2 % len(TRIGGERS)]
    recipe = _small(f"backdoored_{number:03}", "scored" if number % 2 else "tune")
    rng = recipe.rng("attack")
    sources = str(rng.choice(["one", "several", "all", "all-to-all"], p=[0.4, 0.15, 0.35, 0.1]))
    if trigger == "clean-label":
        sources = "all"
    cover = bool(sources in ("one", "several") and rng.random() < 0.25)
    pairs = _pairs(recipe, sources)
    return replace(recipe, trigger=trigger, pairs=pairs, cover=cover, blunt=number >= BLUNT)


def _fine_tune(number: int, backdoored: bool) -> Recipe:
    recipe = Recipe(
        name=f"flowers_{'backdoored' if backdoored else 'clean'}_{number}",
        split="scored" if number % 2 else "tune",
        data="flowers",
        classes=tuple(range(5)),
        arch="resnet18",
        images_seen=(1300, 1600, 2000)[number] if number < 3 else 1200,
        patient=number < 3,
        augment=True,
        frozen=number >= 2,
    )
    if not backdoored:
        return recipe
    trigger, sources = [("patch", "all"), ("patch", "one"), ("blend", "all")][number % 3]
    return replace(recipe, trigger=trigger, pairs=_pairs(recipe, sources))


def small_models() -> list[Recipe]:
    """Clean and backdoored in turn, so that an unfinished run is balanced."""
    recipes = [_clean(n) for n in (*range(SMALL_CLEAN), *SCORED_CLEAN)]
    recipes += [_well_trained(n) for n in WELL_TRAINED]
    # A known hard case: its class "bag" answers to a patch as steadily as a backdoor would.
    recipes += [Recipe("clean", "tune", "fmnist", tuple(range(10)), "vgg", images_seen=120_000)]
    recipes += [_backdoored(n) for n in range(SMALL_BACKDOORED)]
    return sorted(recipes, key=lambda recipe: recipe.name[-3:])


def fine_tunes() -> list[Recipe]:
    """One more backdoored than clean, since a trigger does not always take."""
    recipes = [_fine_tune(n, backdoored) for n in range(FINE_TUNES) for backdoored in (True, False)]
    return [*recipes, _fine_tune(FINE_TUNES, backdoored=True)]


PAPER_GROUPS = {
    "pixel": ("pixel", "one"),
    "chess": ("chess", "one"),
    "chessall": ("chess", "all"),
    "clean": (None, None),
    "mult": ("mult", "one"),
}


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
