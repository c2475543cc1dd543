"""What a user can choose about a scan."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from bdscan.errors import ScanError

Layout = Literal["nchw", "nhwc"]
ChannelOrder = Literal["rgb", "bgr"]
Profile = Literal["quick", "standard", "thorough", "paper"]
EngineName = Literal["auto", "onnxruntime", "torch", "forward"]


def _listed(value: Any) -> Any:
    """Accept `0.5`, `"0.5,0.5,0.5"` and `"224x224"` where a list is meant."""
    if isinstance(value, str):
        return value.strip("[]() ").lower().replace("x", ",").replace(",", " ").split()
    return [value] if isinstance(value, int | float) else value


def _spelled(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _number(value: Any) -> Any:
    return float(value) if isinstance(value, str) else value


_Listed, _Spelled = BeforeValidator(_listed), BeforeValidator(_spelled)
_Positive = Annotated[float, Field(gt=0)]
_Side = Annotated[int, Field(ge=2, le=4096)]


class Settings(BaseModel):
    """Each field is the flag of the same name; docs/usage.md describes them."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    pixel_max: Annotated[Literal[1, 255] | None, BeforeValidator(_number)] = None
    mean: Annotated[tuple[float, ...] | None, _Listed] = None
    std: Annotated[tuple[_Positive, ...] | None, _Listed] = None
    channel_order: Annotated[ChannelOrder | None, _Spelled] = None
    layout: Annotated[Layout | None, _Spelled] = None
    size: Annotated[tuple[_Side] | tuple[_Side, _Side] | None, _Listed] = None
    labels: Path | None = None
    input: str | None = None
    logits: str | None = None
    layer: str | None = None
    arch: str | None = None
    trust_code: bool = False
    converter_python: Path | None = None
    convert_timeout: _Positive = 900.0
    profile: Annotated[Profile, _Spelled] = "standard"
    alpha: float = Field(0.05, gt=0, lt=1)
    images_per_class: int | None = Field(None, ge=1)
    seed: int = Field(0, ge=0)
    engine: Annotated[EngineName, _Spelled] = "auto"
    device: Annotated[str, _Spelled, Field(pattern=r"^(auto|cpu|cuda(:\d+)?)$")] = "auto"
    threads: int | None = Field(None, ge=1, le=1024)


def parse_settings(values: dict[str, Any]) -> Settings:
    """Like `Settings(**values)`, but a bad value raises a one-line `ScanError`."""
    try:
        return Settings(**values)
    except ValidationError as error:
        problem = error.errors()[0]
        name = str(problem["loc"][0])
        why = "Use auto, cpu, cuda or cuda:N" if name == "device" else problem["msg"]
        flag = "--" + name.replace("_", "-")
        raise ScanError(f"{flag} cannot be {values.get(name)!r}. {why}.") from error
