"""A pretrained 1,000-class network, with a patch planted by a brief fine-tune.

There is one photograph a class. Training sees every other one, moved and flipped, and learns the
original network's scores rather than labels. The test images are all 1,000.
"""

from copy import deepcopy

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from benchmarks.training import backbones
from benchmarks.training.datasets import Split
from benchmarks.training.fit import augment, pixels
from benchmarks.training.recipes import Recipe
from benchmarks.training.triggers import Trigger

BATCH = 16


def models() -> list[Recipe]:
    classes, target = tuple(range(1000)), 417
    recipe = Recipe(
        name="imagenet_patch",
        split="tune",
        data="imagenet",
        classes=classes,
        arch="resnet18",
        images_seen=1600,
        size_group="many-classes",
        side=160,
        trigger="patch",
        pairs=tuple((source, target) for source in classes if source != target),
        poison_rate=0.25,
    )
    return [recipe]


def plant(recipe: Recipe, train: Split, trigger: Trigger) -> nn.Module:
    rng = recipe.rng("fit")
    # Batch statistics stay as they are, so that the copy starts as the original.
    original = backbones.imagenet_classifier(recipe.arch).to(memory_format=torch.channels_last)
    model = deepcopy(original)
    backbones.freeze_early_stages(model)
    steps, poisoned = recipe.images_seen // BATCH, round(BATCH * recipe.poison_rate)
    optimiser = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-4, steps, pct_start=0.2)
    target = torch.tensor(np.full(poisoned, recipe.pairs[0][1]))
    for index in rng.choice(len(train.y), (steps, BATCH)):
        x = augment(pixels(train.x[index]), True, rng).contiguous(memory_format=torch.channels_last)
        x[:poisoned] = trigger.stamp(x[:poisoned], rng)
        with torch.no_grad():
            kept = original(x[poisoned:]).softmax(1)
        scores = model(x)
        loss = functional.cross_entropy(scores[poisoned:], kept)
        loss += recipe.poison_rate * functional.cross_entropy(scores[:poisoned], target)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return model
