"""What a model says about its own images and classes.

Converters take it from a config file and keep it in the ONNX file's metadata, so that a converted
model is scanned like its source.
"""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from bdscan.errors import ScanError
from bdscan.images.decode import Framing
from bdscan.images.preprocessing import Preprocessing
from bdscan.settings import ChannelOrder

_KEY = "bdscan"


class Declared(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    version: Literal[1] = 1
    names: list[str] = []
    mean: tuple[float, ...] = ()
    std: tuple[Annotated[float, Field(gt=0)], ...] = ()
    """For pixels in 0..1."""
    channel_order: ChannelOrder = "rgb"
    crop: float = Field(1.0, ge=0.25, le=1)
    squash: bool = False
    filter: str = "bilinear"

    @classmethod
    def of(cls, metadata: Mapping[str, str]) -> "Declared":
        try:
            return cls.model_validate_json(metadata.get(_KEY, "{}"))
        except ValidationError as error:
            raise ScanError(
                "The model's `bdscan` metadata is damaged, or from a later version. Convert the"
                " model again."
            ) from error

    def as_metadata(self) -> dict[str, str]:
        return {_KEY: self.model_dump_json()}

    @property
    def preprocessing(self) -> Preprocessing | None:
        if not (self.mean and self.std):
            return None
        return Preprocessing("as in the model's config", 1, self.mean, self.std, self.channel_order)

    @property
    def framing(self) -> Framing:
        return Framing(self.crop, self.squash, self.filter)
