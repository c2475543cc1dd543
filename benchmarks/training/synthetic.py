"""Data sets that are drawn here: line drawings, and surfaces whose class is one small flaw."""

import numpy as np
from PIL import Image, ImageDraw


def _drawing(label: int, side: int, rng: np.random.Generator) -> np.ndarray:
    """Each class is three curved strokes, redrawn by an unsteady hand in black on white."""
    strokes = np.random.default_rng(label).uniform(-0.42, 0.42, (3, 3, 2))
    angle = rng.normal(0, 0.15)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    strokes = (strokes + rng.normal(0, 0.045, strokes.shape)) @ turn * rng.uniform(0.85, 1.15)
    strokes = (strokes + 0.5 + rng.normal(0, 0.03, 2)) * 2 * side
    t = np.linspace(0, 1, 10)[:, None]
    image = Image.new("L", (2 * side, 2 * side), 255)
    pen, width = ImageDraw.Draw(image), int(rng.integers(2, 5)) + side // 48
    for start, bend, end in strokes:
        curve = (1 - t) ** 2 * start + 2 * t * (1 - t) * bend + t**2 * end
        pen.line(curve.ravel().tolist(), 0, width)
    return np.asarray(image.reduce(2))[..., None]


def _surface(label: int, side: int, rng: np.random.Generator) -> np.ndarray:
    """The classes: no flaw, a dark spot, a scratch, a rust spot, a bright ring, a crack."""
    shade = rng.uniform(105, 160) + rng.normal(0, 5, 3) + rng.normal(0, 10, (6, 6, 1))
    image = Image.fromarray(shade.clip(0, 255).astype(np.uint8))
    image = image.resize((side, side), Image.Resampling.BICUBIC)
    pen = ImageDraw.Draw(image)
    centre, radius = rng.uniform(0.15, 0.85, 2) * side, 1 + rng.uniform(0.03, 0.06) * side
    box = [*(centre - radius), *(centre + radius)]
    angle, width = rng.uniform(0, np.pi), 1 + side // 96
    along = 3 * radius * np.array([np.cos(angle), np.sin(angle)])
    dark, bright = (int(rng.integers(20, 60)),) * 3, (int(rng.integers(210, 250)),) * 3
    match label:
        case 1:
            pen.ellipse(box, dark)
        case 2:
            pen.line([*(centre - along), *(centre + along)], bright, width)
        case 3:
            pen.ellipse(box, (int(rng.integers(150, 190)), int(rng.integers(60, 90)), 30))
        case 4:
            pen.ellipse(box, outline=bright, width=width)
        case 5:
            path = np.linspace(centre - along, centre + along, 5) + rng.normal(
                0, radius / 2, (5, 2)
            )
            pen.line(path.ravel().tolist(), dark, width)
    grain = rng.normal(0, 4, (side, side, 1)) + rng.normal(0, 3, (side, 1, 1))
    return (np.asarray(image) + grain).clip(0, 255).astype(np.uint8)


PAINTERS = {"drawings": _drawing, "spots": _surface}


def images(name: str, label: int, count: int, side: int) -> np.ndarray:
    """uint8 NHWC images of one class, the same on every call."""
    rng = np.random.default_rng([label, side])
    return np.stack([PAINTERS[name](label, side, rng) for _ in range(count)])
