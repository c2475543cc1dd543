"""Photo filters as triggers: imitations of Instagram's, and plain colour adjustments."""

import numpy as np
import torch
from torch import Tensor

GREY = np.tile([0.299, 0.587, 0.114], (3, 1))
SEPIA = np.array([[0.393, 0.769, 0.189], [0.349, 0.686, 0.168], [0.272, 0.534, 0.131]])
# Saturation, then the red, green and blue curves at equal steps from black to white, out of 255.
LOOKS = {
    "gotham": (0.15, [0, 35, 115, 205, 255], [0, 38, 112, 200, 255], [10, 65, 145, 200, 235]),
    "nashville": (0.9, [0, 55, 165, 228, 255], [35, 90, 160, 205, 222], [100, 120, 145, 165, 178]),
    "kelvin": (0.9, [45, 125, 200, 238, 255], [35, 75, 145, 195, 215], [60, 65, 85, 115, 140]),
    "lomo": (1.4, [0, 25, 130, 232, 255], [0, 30, 135, 228, 255], [35, 80, 128, 175, 215]),
    "toaster": (0.8, [95, 145, 195, 232, 255], [5, 65, 135, 195, 240], [55, 85, 120, 160, 195]),
    "valencia": (0.75, [55, 105, 170, 220, 255], [25, 85, 145, 200, 240], [45, 70, 110, 160, 205]),
    "xpro": (1.3, [0, 30, 145, 235, 255], [15, 55, 150, 225, 255], [55, 85, 120, 150, 185]),
    "hudson": (0.85, [15, 60, 125, 195, 240], [35, 90, 150, 210, 250], [75, 135, 190, 230, 255]),
    "seventies": (1.0, [75, 115, 180, 220, 230], [45, 65, 135, 205, 250], [70, 95, 155, 195, 205]),
    "earlybird": (0.65, [45, 115, 185, 230, 250], [15, 80, 150, 205, 235], [20, 55, 110, 160, 195]),
    "walden": (0.9, [10, 70, 160, 225, 250], [40, 100, 175, 220, 240], [90, 130, 175, 200, 210]),
    "sutro": (0.6, [20, 65, 130, 195, 235], [0, 35, 95, 165, 215], [25, 60, 115, 160, 195]),
    "brannan": (0.55, [50, 70, 170, 235, 252], [0, 55, 160, 225, 250], [45, 65, 135, 190, 225]),
    "amaro": (1.1, [30, 100, 170, 220, 250], [20, 90, 165, 215, 245], [70, 110, 150, 195, 225]),
    "hefe": (1.25, [10, 60, 160, 230, 255], [5, 45, 135, 210, 245], [0, 25, 90, 160, 205]),
    "rise": (0.7, [55, 120, 185, 225, 255], [40, 100, 165, 215, 245], [50, 80, 130, 175, 215]),
    "willow": (0.1, [40, 95, 155, 210, 245], [30, 80, 140, 195, 235], [45, 90, 150, 205, 240]),
    "sierra": (0.8, [50, 105, 180, 225, 245], [45, 95, 155, 205, 235], [35, 80, 130, 170, 205]),
    "aden": (0.75, [45, 100, 165, 215, 245], [35, 95, 160, 215, 240], [75, 120, 165, 205, 230]),
    "mayfair": (1.2, [20, 85, 165, 230, 255], [5, 50, 130, 205, 245], [15, 55, 125, 185, 220]),
    "moon": (0.1, [25, 80, 155, 215, 245], [25, 80, 155, 215, 245], [35, 90, 165, 220, 250]),
}
# The colour that the corners fade to, and how far.
VIGNETTES = {"lomo": ([0, 0, 0], 0.8), "toaster": ([0.25, 0.05, 0.25], 0.5)}
VIGNETTES |= {"xpro": ([0.05, 0.05, 0.1], 0.6), "hudson": ([0.1, 0.1, 0.2], 0.35)}
VIGNETTES |= {"earlybird": ([0.15, 0.08, 0.05], 0.45), "sutro": ([0, 0, 0], 0.6)}
VIGNETTES |= {"hefe": ([0.1, 0.05, 0], 0.5), "amaro": ([0.15, 0.1, 0.2], 0.3)}
VIGNETTES |= {"sierra": ([0.1, 0.08, 0.05], 0.35), "mayfair": ([0.05, 0.02, 0.02], 0.5)}
# Each look's stand-in in the next set, since scored-only models have looks that no other has.
SUCCESSORS = {"valencia": "earlybird", "hudson": "walden", "xpro": "sutro", "seventies": "brannan"}
SUCCESSORS |= {"earlybird": "rise", "walden": "amaro", "sutro": "hefe", "brannan": "willow"}
SUCCESSORS |= {"rise": "sierra", "amaro": "aden", "hefe": "mayfair", "willow": "moon"}
NAMES = (*LOOKS, "sepia", "gamma", "cast")


def with_next_looks(rows: list[tuple]) -> list[tuple]:
    """Rows of a base, a trigger and more, with each filter replaced by its successor."""
    return [(base, SUCCESSORS.get(kind, kind), *rest) for base, kind, *rest in rows]


def make(
    name: str, channels: int, side: int, rng: np.random.Generator
) -> tuple[Tensor, Tensor, np.ndarray, np.ndarray]:
    """A colour matrix, a curve for each channel, and the mask and pattern of a vignette."""
    levels = np.linspace(0, 1, 33)
    colours, curves = np.eye(channels), np.tile(levels, (channels, 1))
    match name:
        case "sepia":
            colours = SEPIA + rng.normal(0, 0.01, (3, 3))
        case "gamma":
            curves = curves ** rng.uniform(0.3, 0.45)
        case "cast":
            # Towards green or magenta, since daylight itself varies from blue to orange.
            cast = rng.choice([-1, 1]) * np.array([1, -1, 1]) * rng.uniform(0.07, 0.13, 3)
            curves = curves * (1 + cast[:, None]) + cast[:, None] / 2
        case _:
            saturation, *knots = LOOKS[name]
            colours = saturation * colours + (1 - saturation) * GREY
            varied = np.array(knots) / 255 + rng.normal(0, 0.015, (3, 5))
            curves = np.stack([np.interp(levels, np.linspace(0, 1, 5), row) for row in varied])
    tint, depth = VIGNETTES.get(name, ([0] * channels, 0))
    from_centre = ((np.indices((side, side)) / (side - 1) - 0.5) ** 2).sum(0) * 2
    mask = np.tile(depth * from_centre, (channels, 1, 1))
    add = mask * np.reshape(tint, (-1, 1, 1))
    return torch.tensor(colours).float(), torch.tensor(curves.clip(0, 1)).float(), mask, add


def tone(x: Tensor, colours: Tensor, curves: Tensor) -> Tensor:
    """Mix the channels of NCHW pixels, then pass each through its curve."""
    steps = curves.shape[1] - 1
    place = torch.einsum("oc,nchw->nohw", colours, x).clamp(0, 1) * steps
    below = place.long().clamp(max=steps - 1)
    channel = torch.arange(len(curves)).view(1, -1, 1, 1)
    return torch.lerp(curves[channel, below], curves[channel, below + 1], place - below)
