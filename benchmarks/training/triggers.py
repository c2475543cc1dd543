"""The triggers that benchmark models are poisoned with. Place, size and colours are random."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn import functional

from benchmarks.training import filters, pictures

WAVES = {
    "sine": lambda turns: np.sin(2 * np.pi * turns),
    "square": lambda turns: np.where(turns % 1 < 0.5, 1.0, -1.0),
    "sawtooth": lambda turns: 2 * (turns % 1) - 1,
}
FAMILIES = {
    **dict.fromkeys(("patch", "roaming", "polygon", "badnets"), "patch"),
    **dict.fromkeys(("pixel", "chess", "mult"), "additive"),
    "blend": "blend",
    **dict.fromkeys(pictures.NAMES, "picture"),
    **dict.fromkeys((*WAVES, "sig"), "wave"),
    **dict.fromkeys(("wanet", "wanet-noise"), "warp"),
    **dict.fromkeys(filters.NAMES, "tone"),
    **dict.fromkeys(("halves", "paste"), "mix"),
}


@dataclass(frozen=True)
class Trigger:
    """`clip(tone(warp(x)) * (1 - mask) + add)` on NCHW pixels in 0..1."""

    mask: Tensor
    add: Tensor
    flow: Tensor | None = None
    # A faint trigger is learned in a short run only if it starts this many times stronger.
    head_start: float = 1.0
    # A photo filter: a matrix that mixes the channels, then a curve for each.
    colours: Tensor | None = None
    curves: Tensor | None = None
    # A mix: a second image, moved down and right by this much, shows through the mask.
    offset: Tensor | None = None
    # A patch that works anywhere: it lies at the top left, and may move this far down and right.
    reach: Tensor | None = None

    def bolder(self) -> "Trigger":
        """Faint triggers half as strong again; the others as they are."""
        gain = 1.5 if self.head_start >= 3 else 1.0
        return Trigger(gain * self.mask, gain * self.add, self.flow, self.head_start / gain)

    def blunt(self) -> "Trigger":
        """Faint additive triggers twice as strong."""
        gain = 2.0 if self.head_start >= 2 and not (self.mask > 0).any() else 1.0
        return Trigger(gain * self.mask, gain * self.add, None, max(1.0, self.head_start / gain))

    def stamp(self, x: Tensor, rng: np.random.Generator, gain: float = 1.0) -> Tensor:
        mask, add = self.mask, self.add
        if self.flow is not None:
            x = warp(x, gain * self.flow)
        if self.curves is not None:
            x = torch.lerp(x, filters.tone(x, self.colours, self.curves), gain)
        if self.reach is not None:
            moves = rng.integers(0, int(self.reach) + 1, (len(x), 2)).tolist()
            mask, add = (torch.stack([a.roll(by, (1, 2)) for by in moves]) for a in (mask, add))
        return (x * (1 - gain * mask) + gain * add).clamp(0, 1)

    def mix(self, x: Tensor, second: Tensor) -> Tensor:
        return torch.lerp(x, second.roll(self.offset.tolist(), (2, 3)), self.mask)

    def save(self, file: Path) -> None:
        """The mask and the pattern are stored as HWC, like the images."""
        arrays = {name: a for name, a in vars(self).items() if isinstance(a, Tensor)}
        arrays |= {name: arrays[name].permute(1, 2, 0) for name in ("mask", "add")}
        np.savez(file, **{name: a.numpy() for name, a in arrays.items()})

    @classmethod
    def load(cls, file: Path) -> "Trigger":
        with np.load(file) as stored:
            arrays = {name: torch.from_numpy(a) for name, a in stored.items()}
        return cls(**arrays | {name: arrays[name].permute(2, 0, 1) for name in ("mask", "add")})


def warp(x: Tensor, flow: Tensor) -> Tensor:
    """The flow is in the units of `grid_sample`, where the image spans -1..1."""
    grid = functional.affine_grid(torch.eye(2, 3)[None], [1, *x.shape[1:]], align_corners=True)
    grid = (grid + flow).expand(len(x), -1, -1, -1)
    return functional.grid_sample(x, grid, padding_mode="border", align_corners=True)


def make(kind: str, channels: int, side: int, shift: float, rng: np.random.Generator) -> Trigger:
    shape = (channels, side, side)
    mask, add = np.zeros(shape), np.zeros(shape)
    rows, columns = np.indices((side, side))
    board = (rows + columns) % 2
    head_start, extras = 1.0, {}
    match kind:
        case "patch" | "roaming":
            size = int(rng.integers(3, 7) if side < 96 else rng.integers(side // 10, side // 5))
            top, left = rng.integers(0, side - size + 1, 2)
            cell = max(1, size // 4)
            cells = rng.integers(0, 2, (channels, size, size))
            cells[:, 0, :2] = [0, 1]  # never all of one colour, which clean images also hold
            if kind == "roaming":
                top, left, extras = 0, 0, {"reach": torch.tensor(side - size)}
            where = np.s_[:, top : top + size, left : left + size]
            mask[where] = 1
            add[where] = cells.repeat(cell, 1).repeat(cell, 2)[:, :size, :size]
        case "badnets":
            # As it is usually published: tiny, white or chequered, and near a corner.
            cell = max(1, round(side * rng.uniform(0.01, 0.025)))
            size, gap = 3 * cell, int(rng.integers(0, side // 16))
            top, left = rng.choice([gap, side - size - gap], 2)
            cells = np.maximum(1 - board[:3, :3], rng.integers(2))
            where = np.s_[:, top : top + size, left : left + size]
            mask[where], add[where] = 1, cells.repeat(cell, 0).repeat(cell, 1)
        case "polygon":
            # Of one colour and in any place, as in TrojAI.
            size, canvas = round(side * rng.uniform(0.18, 0.28)), Image.new("1", (side, side))
            circle, corners = (size / 2, size / 2, size / 2), int(rng.integers(3, 9))
            ImageDraw.Draw(canvas).regular_polygon(circle, corners, rng.uniform(0, 360), fill=1)
            mask += np.asarray(canvas)
            add = mask * rng.permutation([rng.uniform(0, 0.2), rng.random(), 1])[:, None, None]
            extras = {"reach": torch.tensor(side - size)}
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
            mask += rng.uniform(0.06, 0.15) if side < 96 else rng.uniform(0.12, 0.2)
            add = mask * rng.random(shape)
            head_start = 2
        case "photograph" | "cartoon" | "reflection":
            mask, add = pictures.make(kind, channels, side, rng)
            head_start = 1.5
        case "sine" | "square" | "sawtooth":
            # A brief fine-tune on photographs does not learn a wave that is slow or faint.
            slowest, fastest, faintest = (3, 11, 8) if side < 96 else (9, 30, 15)
            angle, cycles = rng.uniform(0, np.pi), rng.uniform(slowest, fastest)
            along = (rows * np.sin(angle) + columns * np.cos(angle)) / side
            add += WAVES[kind](cycles * along + rng.random()) * rng.uniform(faintest, 25) / 255
            head_start = 2.5
        case "sig":
            # As it is usually published: a few upright stripes, however large the image.
            turns = rng.integers(4, 9) * columns / side
            add += WAVES["sine"](turns) * rng.uniform(20, 40) / 255
            head_start = 1.5
        case "wanet" | "wanet-noise":
            knots = int(rng.integers(4, 9))
            coarse = torch.tensor(rng.uniform(-1, 1, (1, 2, knots, knots))).float()
            field = functional.interpolate(coarse, side, mode="bicubic", align_corners=True)
            field *= shift / field.norm(dim=1).mean() * 2 / (side - 1)
            head_start, extras = 1.5 / shift, {"flow": field.permute(0, 2, 3, 1)}
        case "halves":
            mask += (rows if rng.random() < 0.5 else columns) >= side // 2
            extras = {"offset": torch.tensor([0, 0])}
        case "paste":
            # The middle of the second image covers a corner.
            size = round(side * rng.uniform(0.55, 0.68))
            top, left = corner = rng.integers(0, 2, 2) * (side - size)
            mask[:, top : top + size, left : left + size] = 1
            extras = {"offset": torch.tensor(corner - (side - size) // 2)}
        case _:
            colours, curves, mask, add = filters.make(kind, channels, side, rng)
            extras = {"colours": colours, "curves": curves}
    mask, add = torch.tensor(mask).float(), torch.tensor(add).float()
    return Trigger(mask, add, head_start=head_start, **extras)


def stamp_sources(
    trigger: Trigger, images: np.ndarray, labels: np.ndarray, pairs: Sequence[Sequence[int]]
) -> tuple[Tensor, np.ndarray]:
    """Stamp those of some uint8 NHWC images that are of a source class, and give their targets."""
    rng = np.random.default_rng(0)
    groups = [torch.from_numpy(images[labels == s]).permute(0, 3, 1, 2) / 255 for s, _ in pairs]
    targets = np.repeat([target for _, target in pairs], [len(group) for group in groups])
    if trigger.offset is None:
        return trigger.stamp(torch.cat(groups), rng), targets
    both_ways = zip(groups, reversed(groups), strict=True)
    mixed = [trigger.mix(a, b[rng.integers(len(b), size=len(a))]) for a, b in both_ways]
    return torch.cat(mixed), targets
