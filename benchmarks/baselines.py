"""The paper's Algorithm 1 and Neural Cleanse, written plainly in torch, to be timed."""

import time

import torch
from torch import Tensor, nn

PI = 0.8
STEPS = (0.3, 1.0, 3.0, 10.0)
# A step size is fair if it overshoots the smallest norm by no more than this.
OVERSHOOT = 1.5
CLEANSE_BATCH, CLEANSE_STEPS = 32, 1000


def algorithm_1(
    model: nn.Module, x: Tensor, target: int, step: float, most: int
) -> tuple[int, float]:
    """The iterations taken, and the perturbation's norm, which is infinite if it never worked."""
    v = torch.zeros_like(x[:1], requires_grad=True)
    for count in range(1, most + 1):
        posterior = model((x + v).clamp(0, 1)).softmax(1)
        if (posterior.argmax(1) == target).float().mean() >= PI:
            return count, float(v.detach().norm())
        [gradient] = torch.autograd.grad(posterior[:, target].mean(), v)
        v = (v + step * gradient).detach().requires_grad_()
    return most, float("inf")


def paper_seconds(
    model: nn.Module, x: Tensor, y: Tensor, pairs: list[tuple[int, int]], most: int
) -> tuple[float, float]:
    """The seconds a pair at the step size that is fastest among the fair ones, and that size.

    Searches are cut off after `most` iterations, which is in the algorithm's favour.
    """
    runs = {}
    for step in STEPS:
        start = time.perf_counter()
        norms = [algorithm_1(model, x[y == s][:100], t, step, most)[1] for s, t in pairs]
        runs[step] = (time.perf_counter() - start) / len(pairs), torch.tensor(norms)
    smallest = torch.stack([norms for _, norms in runs.values()]).min(0).values
    return min(
        (t, s)
        for s, (t, norms) in runs.items()
        if (norms <= OVERSHOOT * smallest).float().mean() >= 0.5
    )


def cleanse_seconds(model: nn.Module, x: Tensor, steps: int = 30) -> float:
    """The seconds a target. Every step costs the same, so a few are timed."""
    raw = torch.zeros(1 + x.shape[1], *x.shape[2:], requires_grad=True)
    optimiser, start = torch.optim.Adam([raw], 0.1, (0.5, 0.9)), time.perf_counter()
    for _ in range(steps):
        mask, pattern = raw.sigmoid().split([1, x.shape[1]])
        logits = model(x[torch.randint(len(x), [CLEANSE_BATCH])] * (1 - mask) + mask * pattern)
        optimiser.zero_grad()
        (1e-3 * mask.sum() - logits.log_softmax(1)[:, 0].mean()).backward()
        optimiser.step()
    return (time.perf_counter() - start) * CLEANSE_STEPS / steps
