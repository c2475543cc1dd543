"""What a delivery says about its own images and classes.

It is kept in the ONNX file's metadata, so that a converted model is scanned like its source.
"""

import ast
import contextlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from bdscan.errors import ScanError
from bdscan.images.framing import Framing, Rounding
from bdscan.images.preprocessing import Preprocessing
from bdscan.settings import ChannelOrder, Resize
from bdscan.support import limits

_KEY = "bdscan"
UNREADABLE = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    SyntaxError,
    RecursionError,
    MemoryError,
)
"""What the content of a foreign file can raise while it is taken apart."""

_Side = Annotated[int, Field(ge=2, le=limits.IMAGE_SIDE)]


class Declared(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    version: Literal[1] = 1
    origin: str | None = None
    """The file or field that states the preprocessing."""
    names: list[str] = []
    size: tuple[_Side, _Side] | None = None
    channels: Literal[1, 3] | None = None
    mean: tuple[float, ...] = ()
    std: tuple[Annotated[float, Field(gt=0)], ...] = ()
    """For pixels in 0..1."""
    channel_order: ChannelOrder = "rgb"
    crop: float | None = Field(default=None, ge=0.25, le=2)
    """None if the framing is not stated."""
    squash: bool = False
    border: bool = False
    filter: str = "bilinear"
    rounding: Rounding = "nearest"
    unfollowed: str | None = None
    """The part of the stated preprocessing that bdscan cannot reproduce."""

    @classmethod
    def of(cls, metadata: Mapping[str, str]) -> "Declared":
        try:
            own = cls.model_validate_json(metadata.get(_KEY, "{}"))
        except ValidationError as error:
            raise ScanError(
                "The model's `bdscan` metadata is damaged, or from a later version. Convert the"
                " model again."
            ) from error
        with contextlib.suppress(*UNREADABLE):
            return own.over(from_ultralytics(metadata))
        return own

    def over(self, other: "Declared") -> "Declared":
        """What this leaves unsaid comes from `other`."""
        return Declared(**other._said() | self._said())

    def _said(self) -> dict[str, Any]:
        said = self.model_dump(exclude_unset=True)
        return {name: value for name, value in said.items() if value not in (None, [], ())}

    def as_metadata(self) -> dict[str, str]:
        return {_KEY: self.model_dump_json(exclude_unset=True)}

    @property
    def preprocessing(self) -> Preprocessing | None:
        if not (self.mean and self.std):
            return None
        return Preprocessing("as in the model's config", 1, self.mean, self.std, self.channel_order)

    @property
    def framing(self) -> Framing:
        if self.crop is None:
            return Framing()
        resize: Resize = "stretch" if self.squash else "pad" if self.border else "crop"
        # timm fills a border with the mean colour.
        red, green, blue = (
            round(255 * min(max(value, 0), 1)) if self.border else 0
            for value in ((self.mean or (0,)) * 3)[:3]
        )
        return Framing(resize, self.crop, self.filter, self.rounding, (red, green, blue))


def from_ultralytics(metadata: Mapping[str, Any]) -> Declared:
    """Its exporters write Python literals into ONNX metadata, and plain values elsewhere."""
    if "imgsz" not in metadata or metadata.get("task", "classify") != "classify":
        return Declared()
    size: Any
    size, names, channels = (
        ast.literal_eval(value) if isinstance(value := metadata.get(key), str) else value
        for key in ("imgsz", "names", "channels")
    )
    if isinstance(names, dict):
        names = [names[key] for key in sorted(names, key=int)]
    return Declared(
        origin="Ultralytics' metadata",
        names=[str(name) for name in names or []],
        size=(size, size) if isinstance(size, int) else (size[0], size[-1]),
        channels=channels,
        # YOLOv5 writes no task, and normalises with ImageNet's statistics.
        mean=(0.0,) if "task" in metadata else (),
        std=(1.0,) if "task" in metadata else (),
        crop=1.0,
    )
