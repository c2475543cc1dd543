"""How pictures of any size are brought to a model's size."""

from dataclasses import dataclass
from typing import Literal

from PIL import Image, ImageOps

from bdscan.settings import Resize

Rounding = Literal["none", "down", "nearest", "size"]

# A thinner strip is squeezed to these proportions before its centre is cut out.
_LONGEST = 16


@dataclass(frozen=True)
class Framing:
    resize: Resize = "crop"
    """What becomes of other proportions."""
    crop: float = 1.0
    """The share of each side that is then kept, around the centre. Above 1 it adds a border."""
    filter: str = "bilinear"
    rounding: Rounding = "none"
    """Libraries resize and then crop at whole pixels: transformers rounds the offset down, and
    torchvision to the nearest. Paddle rounds the size instead. With none, the crop comes first."""
    fill: tuple[int, int, int] = (0, 0, 0)
    """The colour of padding."""

    def turned_to(self, resize: Resize | None) -> "Framing":
        return self if resize in (None, self.resize) else Framing(resize or "crop", 1, self.filter)

    def apply(self, picture: Image.Image, width: int, height: int) -> Image.Image:
        method = Image.Resampling.__members__.get(self.filter.upper(), Image.Resampling.BILINEAR)
        if self.resize == "crop" and self.rounding == "none":
            if self.crop < 1:
                side = max(1, int(self.crop * min(picture.size)))
                return self._centre(picture, side, side).resize((width, height), method)
            return ImageOps.fit(picture, (width, height), method)
        return self._centre(
            picture.resize(self._size(picture, width, height), method), width, height
        )

    def _size(self, picture: Image.Image, width: int, height: int) -> tuple[int, int]:
        wide, high = int(width / self.crop + 1e-6), int(height / self.crop + 1e-6)
        if self.resize == "stretch":
            return wide, high
        zooms = wide / picture.width, high / picture.height
        if self.resize == "pad":
            wide, high = (max(1, round(own * min(zooms))) for own in picture.size)
            return wide, high
        up = 0.5 if self.rounding == "size" else 1e-6
        wide, high = (
            min(max(side, int(own * max(zooms) + up)), _LONGEST * side)
            for side, own in zip((wide, high), picture.size, strict=True)
        )
        return wide, high

    def _offset(self, spare: int) -> int:
        if spare < 0:
            return spare // 2 if self.rounding == "down" else -(-spare // 2)
        return round(spare / 2) if self.rounding == "nearest" else spare // 2

    def _centre(self, picture: Image.Image, width: int, height: int) -> Image.Image:
        colour = self.fill if picture.mode == "RGB" else self.fill[0]
        canvas = Image.new(picture.mode, (width, height), colour)
        left, top = self._offset(picture.width - width), self._offset(picture.height - height)
        canvas.paste(picture, (-left, -top))
        return canvas


CROPPED = Framing()
