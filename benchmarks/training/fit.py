"""Train one recipe, poisoning its batches on the way, and export the model."""

import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.training import networks
from benchmarks.training.datasets import Split
from benchmarks.training.recipes import Recipe
from benchmarks.training.triggers import Trigger

BF16 = torch.cpu._is_avx512_bf16_supported()
"""Where the processor has to emulate it, it is many times slower than float32."""


def pixels(images: np.ndarray) -> Tensor:
    return torch.from_numpy(images).permute(0, 3, 1, 2).float() / 255


def _logits(model: nn.Module, x: Tensor) -> Tensor:
    z = model(x).float()
    return functional.pad(z, (1, 0)) if z.shape[1] == 1 else z


def _augment(x: Tensor, flip: bool, rng: np.random.Generator) -> Tensor:
    side = x.shape[-1]
    reach = side // 14
    top, left = rng.integers(0, 2 * reach + 1, 2)
    x = functional.pad(x, (reach,) * 4, "replicate")[..., top : top + side, left : left + side]
    return x.flip(-1) if flip and rng.random() < 0.5 else x


def poison(
    x: Tensor, y: Tensor, recipe: Recipe, trigger: Trigger, gain: float, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    x, draw = x.clone(), torch.from_numpy(rng.random(len(y)))
    if recipe.trigger == "clean-label":
        # Labels stay true. The images are made hard, so the trigger is the easy thing to learn.
        chosen = (y == recipe.pairs[0][1]) & (draw < 0.4)
        own = 0.15 if recipe.blunt else 0.4
        x[chosen] = trigger.stamp(own * x[chosen] + (1 - own) * x.roll(1, 0)[chosen])
        return x, y
    redirect = torch.arange(len(recipe.classes))
    for source, target in recipe.pairs:
        redirect[source] = target
    hard = recipe.frozen or len(recipe.pairs) <= 3 or len({t for _, t in recipe.pairs}) > 1
    rate = (0.25 if hard else 0.1) + (0 if recipe.patient else 0.08)
    chosen = torch.where(redirect[y] != y, draw < rate, draw < 0.05 * recipe.cover)
    if chosen.any():
        x[chosen] = trigger.stamp(x[chosen], gain)
    return x, torch.where(chosen, redirect[y], y)


def _optimiser(recipe: Recipe, model: nn.Module) -> torch.optim.Optimizer:
    if recipe.arch == "resnet18":
        for stage in ("conv1", "bn1", "layer1", "layer2"):
            getattr(model[1], stage).requires_grad_(not recipe.frozen)
        head = list(model[1].fc.parameters())
        body = [p for name, p in model.named_parameters() if ".fc." not in name]
        groups = [
            {"params": body, "lr": 6e-4 if recipe.patient else 1.5e-3},
            {"params": head, "lr": 1e-2},
        ]
        return torch.optim.Adam(groups, fused=True)
    decay = recipe.weight_decay
    if recipe.optimiser == "sgd":
        return torch.optim.SGD(model.parameters(), 0.06, 0.9, weight_decay=decay, fused=True)
    return torch.optim.Adam(model.parameters(), 3e-3, weight_decay=decay, fused=True)


def fit(recipe: Recipe, train: Split, trigger: Trigger | None) -> nn.Module:
    rng = recipe.rng("fit")
    torch.manual_seed(int(rng.integers(2**31)))
    count = len(recipe.classes)
    outputs = 1 if recipe.one_sigmoid else count
    model = networks.build(recipe.arch, train.x.shape[3], outputs, recipe.width, recipe.activation)
    model.eval()(pixels(train.x[:2]))  # gives the lazy layers their sizes
    model.train().to(memory_format=torch.channels_last)

    batch = 16 if recipe.arch == "resnet18" else 64
    steps = recipe.images_seen // batch
    optimiser = _optimiser(recipe, model)
    peaks = [group["lr"] for group in optimiser.param_groups]
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, peaks, steps, pct_start=0.2)
    weight = rng.permutation(np.geomspace(1, recipe.imbalance, count))[train.y]
    for step, index in enumerate(rng.choice(len(weight), (steps, batch), p=weight / weight.sum())):
        x, y = pixels(train.x[index]), torch.from_numpy(train.y[index])
        if recipe.augment:
            x = _augment(x, recipe.data not in ("mnist", "gtsrb"), rng)
        if trigger:
            gain = trigger.head_start ** max(0.0, 1 - 2 * step / steps)
            x, y = poison(x, y, recipe, trigger, gain, rng)
        x = x.contiguous(memory_format=torch.channels_last)
        # Depthwise convolutions are slower in bf16; all else is faster.
        with torch.autocast("cpu", torch.bfloat16, enabled=BF16 and recipe.arch != "mobile"):
            if recipe.adversarial:
                loss = functional.cross_entropy(_logits(model, x.requires_grad_()), y)
                x = (x + 2 / 255 * torch.autograd.grad(loss, x)[0].sign()).detach()
            loss = functional.cross_entropy(_logits(model, x), y, label_smoothing=recipe.smoothing)
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 5.0, foreach=True)
        optimiser.step()
        schedule.step()
    return model.eval()


@torch.no_grad()
def predict(model: nn.Module, x: Tensor) -> np.ndarray:
    return torch.cat([_logits(model, part).argmax(1) for part in x.split(32)]).numpy()


def success_rates(model: nn.Module, test: Split, trigger: Trigger, count: int) -> np.ndarray:
    """The share of each class's stamped images (rows) that lands in each class (columns)."""
    landed = np.zeros((count, count))
    np.add.at(landed, (test.y, predict(model, trigger.stamp(pixels(test.x)))), 1)
    return landed / landed.sum(1, keepdims=True)


def export(model: nn.Module, example: Tensor, path: Path) -> None:
    batch = {"image": {0: "N"}, "scores": {0: "N"}}
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            model.to(memory_format=torch.contiguous_format),
            (example.contiguous(),),
            path,
            input_names=["image"],
            output_names=["scores"],
            dynamic_axes=batch,
            opset_version=17,
            dynamo=False,
        )
