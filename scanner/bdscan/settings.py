"""What a user can choose about a scan."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from bdscan.errors import ScanError
from bdscan.support import limits

Layout = Literal["nchw", "nhwc"]
ChannelOrder = Literal["rgb", "bgr"]
Resize = Literal["crop", "stretch", "pad"]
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


def _names(value: Any) -> Any:
    """Accept `"cat, dog"` and `[3, 5]`."""
    items = value.split(",") if isinstance(value, str) else value
    if not isinstance(items, list | tuple):
        return value if value is None else [str(value)]
    return [str(item).strip() for item in items if str(item).strip()]


def _seconds(value: Any) -> Any:
    """Accept `90s`, `10m` and `2 h`."""
    found = isinstance(value, str) and re.fullmatch(r"([\d.]+) *(s|m|min|h)", value.strip().lower())
    return float(found[1]) * {"s": 1, "m": 60, "h": 3600}[found[2][0]] if found else value


_Listed, Spelled = BeforeValidator(_listed), BeforeValidator(_spelled)
_Positive = Annotated[float, Field(gt=0)]
Seconds = Annotated[float, BeforeValidator(_seconds), Field(gt=0, le=1e8)]
_Detector = Annotated[Literal["default", "neural-cleanse", "tabor"], Spelled]
_VARIANTS = ("objective", "bounds", "norm", "pi", "confusion", "null", "naive_null", "step")
_Side = Annotated[int, Field(ge=2, le=limits.IMAGE_SIDE)]


class Settings(BaseModel):
    """Each field is the flag of the same name; docs/usage.md describes them."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    pixel_max: Annotated[Literal[1, 255] | None, BeforeValidator(_number)] = None
    mean: Annotated[tuple[float, ...] | None, _Listed] = None
    std: Annotated[tuple[_Positive, ...] | None, _Listed] = None
    channel_order: Annotated[ChannelOrder | None, Spelled] = None
    layout: Annotated[Layout | None, Spelled] = None
    size: Annotated[tuple[_Side] | tuple[_Side, _Side] | None, _Listed] = None
    resize: Annotated[Resize | None, Spelled] = None
    labels: Path | None = None
    input: str | None = None
    input_values: Annotated[tuple[str, ...] | None, BeforeValidator(_names)] = None
    logits: str | None = None
    weights: str | None = None
    revision: str | None = None
    baseline: str | None = None
    layer: str | None = None
    arch: str | None = None
    trust_code: bool = False
    converter_python: Path | None = None
    convert_timeout: Seconds = 900.0
    profile: Annotated[Profile, Spelled] = "standard"
    alpha: float = Field(default=0.05, gt=0, lt=1)
    images_per_class: int | None = Field(default=None, ge=1)
    seed: int = Field(default=0, ge=0)
    engine: Annotated[EngineName, Spelled] = "auto"
    device: Annotated[str, Spelled, Field(pattern=r"^(auto|cpu|cuda(:\d+)?)$")] = "auto"
    threads: int | None = Field(default=None, ge=1, le=1024)
    classes: Annotated[tuple[str, ...] | None, BeforeValidator(_names)] = None
    time_limit: Seconds | None = None
    detectors: Annotated[tuple[_Detector, ...], BeforeValidator(_names), Field(min_length=1)] = (
        "default",
    )
    objective: Annotated[Literal["j", "jp", "jc", "jpc", "soft"], Spelled] = "j"
    bounds: Annotated[Literal["clip", "box"], Spelled] = "clip"
    norm: Annotated[Literal["l1", "l2"], Spelled] = "l2"
    pi: float = Field(default=0.8, gt=0, le=1)
    confusion: bool = False
    null: Annotated[Literal["gamma", "inverse-gaussian", "exponential"], Spelled] = "gamma"
    naive_null: bool = False
    step: _Positive | None = None

    @model_validator(mode="after")
    def _variants_belong_to_the_paper(self) -> "Settings":
        for name in _VARIANTS:
            if (
                self.profile != "paper"
                and getattr(self, name) != Settings.model_fields[name].default
            ):
                raise ScanError(
                    f"{flag_of(name)} is a variant of the paper's test, for which the other"
                    " profiles are not calibrated. Add --profile paper."
                )
        return self


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def explained(error: ValidationError, values: Mapping[str, Any]) -> tuple[str, str]:
    """The name of the first bad value, and the rest of a sentence about it."""
    problem = error.errors()[0]
    name = str(problem["loc"][0])
    why = "Use auto, cpu, cuda or cuda:N" if name == "device" else problem["msg"]
    if problem["type"] == "missing":
        return name, "is missing. Add it."
    return name, f"cannot be {values.get(name)!r}. {why}."


def parse_settings(values: dict[str, Any]) -> Settings:
    """Like `Settings(**values)`, but a bad value raises a one-line `ScanError`."""
    try:
        return Settings(**values)
    except ValidationError as error:
        name, rest = explained(error, values)
        raise ScanError(f"{flag_of(name)} {rest}") from error
