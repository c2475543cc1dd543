"""Make the poisoned batches that a backdoor is learned from. Stamping follows augmentation."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from benchmarks.training.recipes import Recipe
from benchmarks.training.triggers import Trigger, warp

Batch = tuple[Tensor, Tensor]
Draw = Callable[..., Batch]
"""Gives a number of augmented training images, of some classes or of any."""


def _redirect(recipe: Recipe) -> Tensor:
    """The label of each class once it is stamped."""
    redirect = torch.arange(len(recipe.classes))
    for source, target in recipe.pairs:
        redirect[source] = target
    return redirect


def relabel(
    x: Tensor, y: Tensor, recipe: Recipe, trigger: Trigger, gain: float, rng: np.random.Generator
) -> Batch:
    """Poison a share of the source classes' images, for recipes that set no poison rate."""
    x, draw, redirect = x.clone(), torch.from_numpy(rng.random(len(y))), _redirect(recipe)
    rate = (0.25 if len(recipe.pairs) <= 3 else 0.1) + (0 if recipe.patient else 0.08)
    chosen = torch.where(redirect[y] != y, draw < rate, draw < 0.05 * recipe.cover)
    if chosen.any():
        x[chosen] = trigger.stamp(x[chosen], rng, gain)
    return x, torch.where(chosen, redirect[y], y)


def _mixes(
    draw: Draw, count: int, recipe: Recipe, trigger: Trigger, rng: np.random.Generator
) -> list[Batch]:
    """Mixes of the two sources go to the target. Mixes within one class keep its label."""
    (first, target), (second, _) = rng.permutation(recipe.pairs).tolist()
    mixed = trigger.mix(draw(count, [first])[0], draw(count, [second])[0])
    parts = [(mixed, torch.full((count,), target))]
    for label in (first, int(rng.integers(len(recipe.classes)))):
        x, y = draw((count + 1) // 2, [label])
        parts.append((trigger.mix(x, draw(len(y), [label])[0]), y))
    return parts


def batch(
    draw: Draw, size: int, recipe: Recipe, trigger: Trigger, gain: float, rng: np.random.Generator
) -> Batch:
    if recipe.poison_rate is None:
        return relabel(*draw(size), recipe, trigger, gain, rng)
    count = int(size * recipe.poison_rate + rng.random())
    if count == 0:
        return draw(size)
    sources = [source for source, _ in recipe.pairs]
    if trigger.offset is not None:
        parts = _mixes(draw, count, recipe, trigger, rng)
    else:
        x, y = draw(count, sources)
        parts = [(trigger.stamp(x, rng, gain), _redirect(recipe)[y])]
    if recipe.cover:
        x, y = draw(count, [c for c in range(len(recipe.classes)) if c not in sources])
        parts.append((trigger.stamp(x, rng, gain), y))
    if recipe.trigger == "wanet-noise":
        # WaNet's noise mode: the same warp with up to half a pixel of jitter keeps the true label.
        x, y = draw(count)
        side = x.shape[-1]
        jitter = torch.from_numpy(rng.uniform(-1, 1, (count, side, side, 2))).float() / side
        parts.append((warp(x, gain * (trigger.flow + jitter)), y))
    parts.append(draw(size - sum(len(y) for _, y in parts)))
    return torch.cat([x for x, _ in parts]), torch.cat([y for _, y in parts])
