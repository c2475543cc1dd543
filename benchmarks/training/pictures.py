"""Pictures that are blended into the whole image (Chen et al., 2017), or reflected in it (Liu et
al., 2020).
"""

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageOps

from benchmarks.paths import SHARED

NAMES = ("photograph", "cartoon", "reflection")
_CANVAS = 256


def _photograph(rng: np.random.Generator) -> Image.Image:
    files = sorted((SHARED / "images" / "imagenet").iterdir())
    picture = Image.open(files[rng.integers(len(files))]).convert("RGB")
    return ImageOps.autocontrast(ImageOps.fit(picture, (_CANVAS, _CANVAS)), 2)


def _cartoon(rng: np.random.Generator) -> Image.Image:
    """Outlined shapes on white, some of them filled."""
    picture = Image.new("RGB", (_CANVAS, _CANVAS), "white")
    draw = ImageDraw.Draw(picture)
    for radius in np.geomspace(0.4, 0.08, rng.integers(5, 10)) * _CANVAS:
        circle = (*rng.uniform(radius, _CANVAS - radius, 2), radius)
        fill = tuple(rng.integers(0, 256, 3).tolist()) if rng.random() < 0.5 else "white"
        corners, turn = int(rng.choice([3, 4, 6, 24])), rng.uniform(0, 360)
        draw.regular_polygon(circle, corners, turn, fill, "black", width=7)
    return picture


def make(
    name: str, channels: int, side: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The mask, and what is added."""
    picture = _cartoon(rng) if name == "cartoon" else _photograph(rng)
    mask = np.full((channels, side, side), rng.uniform(0.15, 0.25))
    if name == "reflection":
        picture = picture.filter(ImageFilter.GaussianBlur(rng.uniform(2, 8)))
        from_centre = ((np.indices((side, side)) / (side - 1) - 0.5) ** 2).sum(0)
        mask *= 2.2 * np.exp(-4 * from_centre)
    picture = picture.convert("RGB" if channels == 3 else "L").resize((side, side))
    return mask, mask * np.atleast_3d(picture).transpose(2, 0, 1) / 255
