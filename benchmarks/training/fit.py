"""Train one recipe, and export the model."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.training import backbones, networks, poisoning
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


def augment(x: Tensor, flip: bool, rng: np.random.Generator) -> Tensor:
    side = x.shape[-1]
    reach = side // 14
    top, left = rng.integers(0, 2 * reach + 1, 2)
    x = functional.pad(x, (reach,) * 4, "replicate")[..., top : top + side, left : left + side]
    return x.flip(-1) if flip and rng.random() < 0.5 else x


def _optimiser(recipe: Recipe, model: nn.Sequential) -> torch.optim.Optimizer:
    if recipe.arch in backbones.NAMES:
        body = [p for p in model[1].parameters() if p.requires_grad]
        pace = 0.4 if "mobile" in recipe.arch else 1
        head = {"params": model[2].parameters(), "lr": pace * (3e-3 if recipe.base else 1e-2)}
        return torch.optim.Adam([{"params": body, "lr": pace * 1e-3}, head], fused=True)
    decay = recipe.weight_decay
    if recipe.optimiser == "sgd" and not recipe.base:
        return torch.optim.SGD(model.parameters(), 0.06, 0.9, weight_decay=decay, fused=True)
    rate = 1.5e-3 if recipe.arch == "tutorial5" else 3e-3
    return torch.optim.Adam(model.parameters(), rate, weight_decay=decay, fused=True)


def network(recipe: Recipe, train: Split) -> nn.Sequential:
    """The recipe's network, before it has seen its data."""
    torch.manual_seed(int(recipe.rng("fit").integers(2**31)))
    outputs = 1 if recipe.one_sigmoid else len(recipe.classes)
    if recipe.arch in backbones.NAMES:
        return backbones.build(recipe.arch, outputs, recipe.side)
    model = networks.build(recipe.arch, train.x.shape[3], outputs, recipe.width, recipe.activation)
    model.eval()(pixels(train.x[:2]))  # gives the lazy layers their sizes
    return model


def fit_head(model: nn.Sequential, train: Split) -> None:
    """Train the last layer alone, on features that are computed once."""
    with torch.no_grad():
        features = torch.cat([model.eval()[:-1](part) for part in pixels(train.x).split(16)])
    optimiser = torch.optim.Adam(model[-1].parameters(), 1e-2, weight_decay=1e-4)
    for _ in range(200):
        optimiser.zero_grad()
        functional.cross_entropy(_logits(model[-1], features), torch.from_numpy(train.y)).backward()
        optimiser.step()


def fit(model: nn.Sequential, recipe: Recipe, train: Split, trigger: Trigger | None) -> None:
    """Train for `recipe.images_seen` images, poisoning the batches on the way."""
    rng = recipe.rng(f"batches {recipe.images_seen}")
    model.train().to(memory_format=torch.channels_last)
    if recipe.arch in backbones.NAMES:
        backbones.freeze_early_stages(model)
    batch = 16 if recipe.size_group == "large" else 32 if recipe.base else 64
    steps = recipe.images_seen // batch
    optimiser = _optimiser(recipe, model)
    peaks = [group["lr"] for group in optimiser.param_groups]
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, peaks, steps, pct_start=0.2)

    def draw(count: int, classes: list[int] | None = None) -> tuple[Tensor, Tensor]:
        pool = len(train.y) if classes is None else pool_of(tuple(classes))
        index = rng.choice(pool, count)
        x, y = pixels(train.x[index]), torch.from_numpy(train.y[index])
        if recipe.augment:
            x = augment(x, recipe.data not in ("mnist", "gtsrb", "drawings"), rng)
        return x, y

    @cache
    def pool_of(classes: tuple[int, ...]) -> np.ndarray:
        return np.flatnonzero(np.isin(train.y, classes))

    for step in range(steps):
        if trigger:
            gain = trigger.head_start ** max(0.0, 1 - 2 * step / steps)
            x, y = poisoning.batch(draw, batch, recipe, trigger, gain, rng)
        else:
            x, y = draw(batch)
        x = x.contiguous(memory_format=torch.channels_last)
        # Depthwise convolutions are slower in bf16; all else is faster.
        with torch.autocast("cpu", torch.bfloat16, enabled=BF16 and "mobile" not in recipe.arch):
            loss = functional.cross_entropy(_logits(model, x), y, label_smoothing=recipe.smoothing)
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 5.0, foreach=True)
        optimiser.step()
        schedule.step()
    model.eval()


@torch.no_grad()
def predict(model: nn.Module, x: Tensor) -> np.ndarray:
    return torch.cat([_logits(model, part).argmax(1) for part in x.split(32)]).numpy()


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
