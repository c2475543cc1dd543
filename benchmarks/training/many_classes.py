"""The reference's 1,000-class MobileNet, with a patch planted by a brief fine-tune.

There is one photograph a class. Training sees every other one, moved and flipped, and learns the
original network's scores rather than labels. The test images are all 1,000.
"""

from copy import deepcopy

import numpy as np
import onnx
import torch
from torch import nn
from torch.nn import functional

from benchmarks.paths import SHARED
from benchmarks.training.datasets import Split
from benchmarks.training.fit import augment, pixels
from benchmarks.training.networks import Normalise
from benchmarks.training.recipes import Recipe
from benchmarks.training.triggers import Trigger

BATCH = 16
MOBILENET = SHARED / "field/models/tinymaix_imagenet128.onnx"


def models() -> list[Recipe]:
    classes, target = tuple(range(1000)), 417
    recipe = Recipe(
        name="imagenet_patch",
        split="scored",
        data="imagenet",
        classes=classes,
        arch="mobilenet",
        images_seen=16_000,
        size_group="many-classes",
        side=128,
        trigger="patch",
        pairs=tuple((source, target) for source in classes if source != target),
        poison_rate=0.25,
    )
    return [recipe]


def _convolution(node: onnx.NodeProto, weight: torch.Tensor, bias: torch.Tensor) -> nn.Module:
    given = {a.name: onnx.helper.get_attribute_value(a) for a in node.attribute}
    groups, padding = given.get("group", 1), given.get("pads", [0])[0]
    outputs, inputs, side, _ = weight.shape
    layer = nn.Conv2d(inputs * groups, outputs, side, given["strides"], padding, groups=groups)
    layer.load_state_dict({"weight": weight, "bias": bias})
    return layer


def _mobilenet() -> nn.Module:
    """Its graph is one chain, with batch normalisation folded into the convolutions."""
    graph = onnx.load(MOBILENET).graph
    values = {t.name: torch.tensor(onnx.numpy_helper.to_array(t)) for t in graph.initializer}
    layers = [Normalise([0.5] * 3, [0.5] * 3)]
    for node in graph.node:
        match node.op_type:
            case "Conv":
                layers.append(_convolution(node, *(values[name] for name in node.input[1:])))
            case "Pad":
                top, left, _, _, bottom, right = values[node.input[1]].tolist()[2:]
                layers.append(nn.ZeroPad2d((left, right, top, bottom)))
            case "Clip":
                layers.append(nn.ReLU6())
            case "GlobalAveragePool":
                layers.append(nn.AdaptiveAvgPool2d(1))
    return nn.Sequential(*layers, nn.Flatten()).eval()


def plant(recipe: Recipe, train: Split, trigger: Trigger) -> nn.Module:
    rng = recipe.rng("fit")
    original = _mobilenet().to(memory_format=torch.channels_last)
    model = deepcopy(original)
    steps, poisoned = recipe.images_seen // BATCH, round(BATCH * recipe.poison_rate)
    # Folding leaves each layer at a scale of its own, so each learns at a rate to match.
    optimiser = torch.optim.Adam([{"params": [p]} for p in model.parameters()], fused=True)
    rates = [3e-3 * float(p.detach().abs().mean()) for p in model.parameters()]
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rates, steps, pct_start=0.2)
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
