"""A manifest in JSON or TOML: a list of rows, or one under `models` with defaults beside it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bdscan.audit.rows import COLUMNS, Written, column
from bdscan.errors import ScanError
from bdscan.gate.configuration import key_of, nearest

Pairs = list[tuple[str, Any]]


class Table(dict[str, Any]):
    """A JSON object that keeps both values of a key that is there twice."""

    def __init__(self, pairs: Pairs) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def _pairs(table: dict[str, Any]) -> Pairs:
    return table.pairs if isinstance(table, Table) else list(table.items())


def _is_for_models(key: str) -> bool:
    return bool(nearest(key_of(key), ("model", "models"), 0.8))


def names_in(value: object, *, of_models: bool) -> Iterator[str]:
    """The models that are named anywhere within it. `of_models` is whether it should be one."""
    if isinstance(value, str) and of_models:
        yield value
    elif isinstance(value, list):
        for item in value:
            yield from names_in(item, of_models=of_models)
    elif isinstance(value, dict):
        is_row = any(column(key) == "model" or _is_for_models(key) for key in value)
        for key, item in _pairs(value):
            own = _is_for_models(key) or (of_models and (column(key) == "model" or not is_row))
            yield from names_in(item, of_models=own)


def _strays(pairs: Pairs) -> Iterator[Written]:
    """Models under a key that is not read."""
    for key, value in pairs:
        if column(key) != "model" and isinstance(value, list | dict):
            for name in names_in(value, of_models=_is_for_models(key)):
                problem = "is not read. List every model directly under `models`."
                yield Written(f"the key `{key}`", [("model", name)], problem)


def read(content: object, path: Path) -> list[Written]:
    pairs = _pairs(content) if isinstance(content, dict) else [("models", content)]
    lists = [value for key, value in pairs if column(key) == "model"]
    if not isinstance(content, list | dict) or not lists:
        raise ScanError(f"{path} has no list of models. Put one under `models`.")
    defaults = [
        (column(key), value)
        for key, value in pairs
        if column(key) != "model" and (column(key) in COLUMNS or not isinstance(value, list | dict))
    ]
    items = [item for value in lists for item in (value if isinstance(value, list) else [value])]
    rows = list(_strays(pairs))
    for number, item in enumerate(items, 1):
        own = _pairs(item) if isinstance(item, dict) else [("model", item)]
        cells = [(column(key), value) for key, value in own]
        if "model" not in (keys := {key for key, _ in cells}):
            cells += [("model", names)] if (names := list(names_in(item, of_models=True))) else []
        else:
            rows += _strays(own)
        rows.append(Written(f"row {number}", cells + [d for d in defaults if d[0] not in keys]))
    return rows
