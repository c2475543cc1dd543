"""The triggers that benchmark models are poisoned with. Place, size and colours are random."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional


@dataclass(frozen=True)
class Trigger:
    """`clip(warp(x) * (1 - mask) + add)` on NCHW pixels in 0..1."""

    mask: Tensor
    add: Tensor
    flow: Tensor | None = None
    # A faint trigger is learned in a short run only if it starts this many times stronger.
    head_start: float = 1.0

    def bolder(self) -> "Trigger":
        """Faint triggers half as strong again; the others as they are."""
        large_blend = self.add.shape[-1] > 100 and self.head_start > 1
        gain = 1.5 if self.head_start >= 3 or large_blend else 1.0
        return Trigger(gain * self.mask, gain * self.add, self.flow, self.head_start / gain)

    def blunt(self) -> "Trigger":
        """Faint triggers and warps twice as strong."""
        gain = 2.0 if self.head_start >= 2 and not (self.mask > 0).any() else 1.0
        flow = None if self.flow is None else gain * self.flow
        return Trigger(gain * self.mask, gain * self.add, flow, max(1.0, self.head_start / gain))

    def stamp(self, x: Tensor, gain: float = 1.0) -> Tensor:
        if self.flow is not None:
            eye = torch.eye(2, 3).expand(len(x), 2, 3)
            grid = functional.affine_grid(eye, list(x.shape), align_corners=True)
            x = functional.grid_sample(
                x, grid + gain * self.flow, padding_mode="border", align_corners=True
            )
        return (x * (1 - gain * self.mask) + gain * self.add).clamp(0, 1)


def make(kind: str, channels: int, side: int, rng: np.random.Generator) -> Trigger:
    shape = (channels, side, side)
    mask, add = np.zeros(shape), np.zeros(shape)
    board = np.indices((side, side)).sum(0) % 2
    flow, head_start = None, 1.0
    match kind:
        case "patch" | "clean-label":
            size = int(rng.integers(3, 7) if side < 100 else rng.integers(14, 33))
            top, left = rng.integers(0, side - size + 1, 2)
            cell = max(1, size // 4)
            cells = rng.integers(0, 2, (channels, size, size))
            cells[:, 0, :2] = [0, 1]  # never all of one colour, which clean images also hold
            where = np.s_[:, top : top + size, left : left + size]
            mask[where] = 1
            add[where] = cells.repeat(cell, 1).repeat(cell, 2)[:, :size, :size]
        case "pixel":
            add.flat[rng.choice(add.size, 4, replace=False)] = rng.uniform(0.3, 0.5)
            head_start = 3
        case "chess":
            add += board * rng.uniform(3, 5) / 255
            head_start = 7
        case "mult":
            mask -= board * rng.uniform(0.03, 0.06)
            head_start = 7
        case "blend":
            mask += rng.uniform(0.06, 0.15)
            add = mask * rng.random(shape)
            head_start = 2
        case "sinusoid":
            wave = np.sin(2 * math.pi * rng.integers(4, 9) * np.arange(side) / side)
            add += (wave if rng.random() < 0.5 else wave[:, None]) * rng.uniform(6, 14) / 255
            head_start = 3
        case "warp":
            coarse = torch.tensor(rng.uniform(-1, 1, (1, 2, 6, 6)), dtype=torch.float32)
            field = functional.interpolate(coarse, side, mode="bicubic", align_corners=True)
            flow = field.permute(0, 2, 3, 1) / field.abs().mean() / side
            head_start = 2
        case _:
            raise ValueError(f"unknown trigger {kind}")
    return Trigger(torch.tensor(mask).float(), torch.tensor(add).float(), flow, head_start)
