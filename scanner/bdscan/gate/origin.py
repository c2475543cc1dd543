"""Where each setting came from, and whether a file that nobody named has weakened the scan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bdscan.gate.policy import Policy
from bdscan.settings import Settings

if TYPE_CHECKING:
    from bdscan.report.model import SettingsOrigin

_DEFAULTS = dict(Settings()) | dict(Policy())
# A setting that is in neither table weakens the scan, so that a new one errs on the loud side.
_HARMLESS = {"pixel_max", "mean", "std", "channel_order", "layout", "size", "resize", "labels"}
_HARMLESS |= {"images", "arch", "trust_code", "converter_python", "convert_timeout"}
_HARMLESS |= {"layer", "seed", "device", "threads"}
_HARMLESS_IF: dict[str, Callable[[Any], bool]] = {
    "profile": lambda profile: profile == "thorough",
    "alpha": lambda alpha: alpha > _DEFAULTS["alpha"],
    "images_per_class": lambda count: count >= 80,  # the most that a scan takes by itself
    "detectors": lambda names: "default" in names,
    "engine": lambda engine: engine != "forward",
}


@dataclass(frozen=True)
class Place:
    """A flag, a variable or a file."""

    name: str
    is_file: bool = False
    found: bool = False
    """True for a file that the user did not name, and that may have come with the model."""


def _weakens(key: str, value: object) -> bool:
    return key not in _HARMLESS and not (key in _HARMLESS_IF and _HARMLESS_IF[key](value))


def _shown(key: str, value: Any) -> str:
    if key == "accept":
        return f"{len(value)} finding{'s' * (len(value) != 1)}"
    if isinstance(value, tuple):
        return ",".join(_shown(key, item) for item in value)
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


def origin_of(
    values: Mapping[str, Any], places: Mapping[str, Place], file: Place | None
) -> "SettingsOrigin":
    from bdscan.report.model import SettingsOrigin

    changed, weakened = {}, []
    for key, place in places.items():
        if (value := values[key]) != _DEFAULTS.get(key):
            name = key.replace("_", "-")
            changed[name] = f"{_shown(key, value)} ({place.name})"
            if place.found and _weakens(key, value):
                weakened.append(name)
                file = place  # of a settings file and a manifest, the one to look into
    return SettingsOrigin(
        file=file.name if file else None,
        found=bool(file and file.found),
        changed=changed,
        weakened=weakened,
    )
