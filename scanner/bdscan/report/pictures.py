"""Triggers, images and the fragility map as PNG."""

import base64
import io

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from bdscan.report.model import Fragility
from bdscan.report.trigger import Trigger
from bdscan.support.arrays import Floats

_SIDE = 256
# From the weakest pairs to the sturdiest, and for pairs with no size.
_WEAK, _STURDY, _UNKNOWN = (140, 20, 30), (250, 240, 215), (200, 200, 205)


def _file(picture: Image.Image) -> bytes:
    file = io.BytesIO()
    picture.save(file, "PNG")
    return file.getvalue()


def png(pixels: Floats, zoom: int = 1) -> bytes:
    """From HWC pixels in 0..1."""
    levels = np.round(255 * np.clip(pixels, 0, 1)).astype(np.uint8).repeat(zoom, 0).repeat(zoom, 1)
    return _file(Image.fromarray(levels[..., 0] if levels.shape[2] == 1 else levels))


def encoded(pixels: Floats) -> str:
    return base64.b64encode(png(pixels)).decode()


def decoded(text: str) -> Floats:
    picture = Image.open(io.BytesIO(base64.b64decode(text)), formats=["PNG"])
    return np.atleast_3d(np.asarray(picture, np.float32) / 255)


def trigger(found: Trigger) -> bytes:
    picture = found.picture()
    return png(picture, -(-_SIDE // max(picture.shape[:2])))


def _shades(fragility: Fragility) -> list[list[tuple[int, ...]]]:
    """A colour for each pair, by the logarithm of its size."""
    logs = np.log(np.maximum(np.array(fragility.sizes, float), 1e-12))
    known = logs[np.isfinite(logs)]
    shares = (logs - known.min(initial=np.inf)) / max(np.ptp(known) if known.size else 0, 1e-9)
    mixed = np.array(_WEAK) + shares[..., None] * (np.array(_STURDY) - _WEAK)
    colours = np.where(np.isfinite(mixed), mixed, _UNKNOWN).astype(int)
    return [[tuple(colour) for colour in row] for row in colours.tolist()]


def fragility_map(fragility: Fragility) -> bytes:
    """A row for each source and a column for each target, by class number."""
    count = len(fragility.classes)
    cell, margin, top = 44 if count <= 20 else 24, 36, 60
    picture = Image.new(
        "RGB", (max(420, margin + cell * count + 8), top + cell * count + 8), "white"
    )
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(12)
    title = f"{fragility.norm.upper()} norm that sends a source (row) to a target (column)."
    draw.text(
        (8, 4), f"{title}\nDark is weak. Grey was not searched or not reached.", "black", font
    )
    for i, (label, colours) in enumerate(zip(fragility.classes, _shades(fragility), strict=True)):
        y = top + cell * i
        draw.text((margin / 2, y + cell / 2), str(label), "black", font, "mm")
        draw.text((margin + cell * (i + 0.5), top - 10), str(label), "black", font, "mm")
        for j, (size, colour) in enumerate(zip(fragility.sizes[i], colours, strict=True)):
            x = margin + cell * j
            draw.rectangle((x, y, x + cell - 2, y + cell - 2), colour)
            if size is not None and count <= 20:
                ink = "white" if colour[1] < 125 else "black"
                draw.text((x + cell / 2, y + cell / 2), f"{size:.2g}", ink, font, "mm")
    return _file(picture)
