"""Turn a picture of any mode and shape into the pixels that a model takes."""

import warnings
from dataclasses import dataclass
from typing import IO

import numpy as np
from PIL import Image, ImageOps

from bdscan.support import limits
from bdscan.support.arrays import Bytes

# Pillow reads more, but some of its readers start other programs.
FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "PPM", "GIF")
# A thinner strip is squeezed to these proportions before its centre is cut out.
_LONGEST = 16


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


@dataclass(frozen=True)
class Framing:
    """How a model's training pictures were brought to its size."""

    crop: float = 1.0
    """The share of each side that is kept, around the centre."""
    squash: bool = False
    """Whether other proportions are stretched instead of cropped."""
    filter: str = "bilinear"

    def apply(self, picture: Image.Image, width: int, height: int) -> Image.Image:
        method = Image.Resampling.__members__.get(self.filter.upper(), Image.Resampling.BILINEAR)
        if self.crop == 1 and not self.squash:
            return ImageOps.fit(picture, (width, height), method)
        # Resize, then crop, with the libraries' own rounding.
        wide, high = int(width / self.crop), int(height / self.crop)
        if not self.squash:
            zoom = max(wide / picture.width, high / picture.height)
            wide, high = (
                min(max(side, int(own * zoom)), _LONGEST * side)
                for side, own in ((wide, picture.width), (high, picture.height))
            )
        left, top = (wide - width) // 2, (high - height) // 2
        return picture.resize((wide, high), method).crop((left, top, left + width, top + height))


def fit_picture(
    picture: Image.Image, shape: tuple[int, int, int], framing: Framing = Framing()
) -> Bytes:
    """Convert to `shape`: channels, height and width."""
    channels, height, width = shape
    picture = _eight_bit(picture).convert("L" if channels == 1 else "RGB")
    # A picture of exactly the model's size has been framed already.
    if picture.size != (width, height):
        picture = framing.apply(picture, width, height)
    return np.asarray(picture).reshape(height, width, channels)
