"""Turn a picture of any mode and shape into the pixels that a model takes."""

import warnings
from typing import IO

import numpy as np
from PIL import Image, ImageOps

from bdscan.images.framing import CROPPED, Framing
from bdscan.support import limits
from bdscan.support.arrays import Bytes

# Pillow reads more, but some of its readers start other programs.
FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "AVIF", "PPM", "GIF")


def open_picture(file: IO[bytes]) -> Image.Image:
    """Decode by content, whatever the file is called, and turn the picture upright."""
    with warnings.catch_warnings(action="ignore"):
        picture: Image.Image = Image.open(file, formats=FORMATS)
        if picture.width * picture.height > limits.PICTURE_PIXELS:
            raise Image.DecompressionBombError(picture.size)
        picture.load()
        return ImageOps.exif_transpose(picture)


def _eight_bit(picture: Image.Image) -> Image.Image:
    if picture.mode.startswith("I") or picture.mode == "F":
        # Pillow's own conversion clips these at 255 instead of scaling them.
        values = np.asarray(picture, np.float64)
        white = next((top for top in (1, 255) if values.max() <= top), 65535)
        return Image.fromarray(np.clip(values * 255 / white, 0, 255).round().astype(np.uint8))
    if picture.has_transparency_data:
        backdrop = Image.new("RGBA", picture.size, "white")
        return Image.alpha_composite(backdrop, picture.convert("RGBA"))
    return picture


def fit_picture(
    picture: Image.Image, shape: tuple[int, int, int], framing: Framing = CROPPED
) -> Bytes:
    """Convert to `shape`: channels, height and width."""
    channels, height, width = shape
    picture = _eight_bit(picture).convert("L" if channels == 1 else "RGB")
    # A picture of exactly the model's size has been framed already.
    if picture.size != (width, height):
        picture = framing.apply(picture, width, height)
    return np.asarray(picture).reshape(height, width, channels)
