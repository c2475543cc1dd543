"""Settings from flags, `BDSCAN_*` variables and a TOML file, in that order."""

import difflib
import logging
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from bdscan.errors import ScanError
from bdscan.gate.origin import Place, origin_of
from bdscan.gate.policy import Acceptance, Policy
from bdscan.settings import Settings, explained, flag_of
from bdscan.support import files

if TYPE_CHECKING:
    from bdscan.report.model import SettingsOrigin

VERSION = 1
_PREFIX = "BDSCAN_"
_OWN_VARIABLES = ("cache_dir", "config", "no_config", "debug", "unconfined")
_KEYS = (*Settings.model_fields, "fail_on")
_URI = re.compile(r"hf://|models:/|runs:/")

Layer = dict[str, tuple[Any, Place]]
"""By key, the value and where it came from."""


@dataclass(frozen=True)
class Configuration:
    settings: Settings
    policy: Policy
    places: Mapping[str, Place]
    """Of each setting that was given."""
    file: Place | None

    def origin(self) -> "SettingsOrigin":
        return origin_of(dict(self.settings) | dict(self.policy), self.places, self.file)


def is_own_code(arch: object) -> bool:
    """True for `module:factory`, which imports a module."""
    return bool(arch) and not str(arch).startswith(("timm:", "torchvision:"))


def is_uri(model: str) -> bool:
    return bool(_URI.match(model))


def model_beside(file: Path, name: str) -> str:
    return name if is_uri(name) else str(files.beside(file, name))


def key_of(text: str) -> str:
    return re.sub(r"[\s_-]+", "_", text.strip().lower()).strip("_")


def nearest(key: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    return next(iter(difflib.get_close_matches(key, list(known), 1, cutoff)), None)


def _keyed(table: Mapping[str, Any], known: Iterable[str], path: Path) -> dict[str, Any]:
    keyed: dict[str, Any] = {}
    for written, value in table.items():
        if (key := key_of(written)) not in known:
            close = nearest(key, known)
            hint = f"Did you mean `{close}`?" if close else f"Use {', '.join(known)}."
            raise ScanError(f"{path} has the unknown key `{written}`. {hint}")
        if key in keyed:
            raise ScanError(f"{path} sets `{key}` twice. Keep one.")
        keyed[key] = value
    return keyed


def read_toml(path: Path, what: str) -> dict[str, Any]:
    try:
        return tomllib.loads(files.read_text(path, what))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ScanError(f"{path} is not valid TOML: {error}. Correct it.") from error


def _table(path: Path) -> dict[str, Any] | None:
    content = read_toml(path, "the settings")
    tool = content.get("tool")
    table = tool.get("bdscan") if isinstance(tool, dict) else None
    if table is None and path.name != "pyproject.toml":
        table = content["bdscan"] if list(content) == ["bdscan"] else content
    if not isinstance(table, dict | None):
        raise ScanError(f"`bdscan` in {path} is not a table. Write [tool.bdscan] above the keys.")
    return table


def _find() -> Path | None:
    """From the working folder upwards, as far as the root of its repository."""
    for folder in (Path.cwd(), *Path.cwd().parents):
        if (own := folder / "bdscan.toml").is_file():
            return own
        project = folder / "pyproject.toml"
        if project.is_file() and b"bdscan" in project.read_bytes() and _table(project):
            return project
        if (folder / ".git").exists():
            break
    return None


def _acceptance(item: object, path: Path) -> Acceptance:
    if not isinstance(item, dict):
        raise ScanError(f"`accept` in {path} is not a table. Start each with [[accept]].")
    values = _keyed(item, Acceptance.model_fields, path)
    try:
        return Acceptance(**values)
    except ValidationError as error:
        name, rest = explained(error, values)
        raise ScanError(f"`{name}` of an accepted finding in {path} {rest}") from error


def _from_file(place: Place) -> Layer:
    path = Path(place.name)
    values = _keyed(_table(path) or {}, (*_KEYS, "accept", "version"), path)
    if (version := values.pop("version", VERSION)) != VERSION:
        raise ScanError(f"{path} has settings of version {version!r}. Upgrade bdscan to read it.")
    for key in ("labels", "converter_python"):
        if isinstance(values.get(key), str):
            values[key] = files.beside(path, values[key])
    if isinstance(values.get("baseline"), str):
        values["baseline"] = model_beside(path, values["baseline"])
    items = values.get("accept", [])
    values["accept"] = [_acceptance(i, path) for i in (items if type(items) is list else [items])]
    logging.getLogger("bdscan").info("Settings from %s.", path)
    return {key: (value, place) for key, value in values.items()}


def _from_variables() -> Layer:
    layer = {}
    for name, value in os.environ.items():
        key = name.removeprefix(_PREFIX).lower()
        if not name.startswith(_PREFIX) or key in _OWN_VARIABLES or not value:
            continue
        if key in _KEYS:
            layer[key] = value, Place(name)
        # Pipelines keep variables of their own under the prefix, so only a near miss is an error.
        elif close := nearest(key, (*_KEYS, *_OWN_VARIABLES), 0.8):
            raise ScanError(f"{name} is no setting. Did you mean {_PREFIX}{close.upper()}?")
    return layer


def _file(flags: Mapping[str, Any]) -> Place | None:
    if flags.get("config") and flags.get("no_config"):
        raise ScanError("--config and --no-config disagree. Leave one out.")
    if flags.get("no_config"):
        return None
    if named := flags.get("config") or os.environ.get("BDSCAN_CONFIG"):
        return Place(str(named), is_file=True)
    if os.environ.get("BDSCAN_NO_CONFIG", "").lower() not in ("", "0", "false", "no"):
        return None
    return Place(str(path), is_file=True, found=True) if (path := _find()) else None


def _check_trust(settings: Settings, places: Mapping[str, Place]) -> None:
    """A file that is merely found may have come with the model."""
    if settings.trust_code and not places["trust_code"].found:
        return
    runs_code = {"trust_code": settings.trust_code, "converter_python": settings.converter_python}
    for key, value in {**runs_code, "arch": is_own_code(settings.arch)}.items():
        if value and places[key].found:
            raise ScanError(
                f"{places[key].name} sets `{key}`, which can run code. If the file is yours, pass"
                " it with --config, or add --trust-code. --no-config ignores it."
            )


def configure(flags: Mapping[str, Any]) -> Configuration:
    """`flags` are those that were used, `config`, `no_config` and `fail_on` among them."""
    file = _file(flags)
    layers = (_from_file(file) if file else {}) | _from_variables()
    layers |= {key: (value, Place(flag_of(key))) for key, value in flags.items() if key in _KEYS}
    values = {key: value for key, (value, _) in layers.items()}
    places = {key: place for key, (_, place) in layers.items()}
    try:
        settings = Settings(**{k: v for k, v in values.items() if k in Settings.model_fields})
        policy = Policy(**{k: v for k, v in values.items() if k in Policy.model_fields})
    except ValidationError as error:
        name, rest = explained(error, values)
        raise ScanError(
            f"{f'`{name}` in ' * places[name].is_file}{places[name].name} {rest}"
        ) from error
    _check_trust(settings, places)
    return Configuration(settings, policy, places, file)
