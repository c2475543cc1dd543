"""Read a manifest: a row a model, in CSV, JSON or TOML."""

import csv
import io
import json
import logging
import re
from pathlib import Path
from typing import Any

from bdscan.errors import ScanError
from bdscan.gate.configuration import key_of, nearest, read_toml
from bdscan.support import files

Row = dict[str, Any]

# A manifest may have come with the models. It says how to read them, never how hard to look or
# whether their code may run.
_READING = ("labels", "pixel_max", "mean", "std", "channel_order", "layout", "size")
_COLUMNS = ("model", "images", *_READING, "input", "logits", "arch")
_SYNONYMS = {"models": "model", "model_path": "model", "path": "model", "file": "model"}
_SEPARATORS = ",;\t|"
_COMMENTS = ("#", "//", "```")


def _column(written: object) -> str:
    return _SYNONYMS.get(key := key_of(str(written)), key)


def _lines(text: str, separator: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    return [(n, row) for n, row in rows if any(row) and not row[0].startswith(_COMMENTS)]


def _from_csv(text: str, path: Path) -> list[list[tuple[str, Any]]]:
    """The header is the first line that names the column `model`, with the most others."""
    lines = text.split("\n")
    headers = [
        (-len(set(cells) & set(_COLUMNS)), number, separator)
        for separator in _SEPARATORS
        for number, line in enumerate(lines[:50])
        if "model" in (cells := [_column(cell.strip(' "')) for cell in line.split(separator)])
    ]
    if not headers:
        raise ScanError(f"{path} has no header with a column `model`. Add one: model,images.")
    _, start, separator = min(headers)
    (_, header), *rows = _lines("\n".join(lines[start:]), separator)
    table = []
    for number, row in rows:
        if any(row[len(header) :]):
            raise ScanError(
                f"Line {start + number} of {path} has more cells than the header. Put quotes round"
                f" a value that holds {separator!r}."
            )
        if row != header:
            table.append(list(zip(header, row, strict=False)))
    return table


def _from_tree(content: object, path: Path) -> list[list[tuple[str, Any]]]:
    """A list of rows, or a table with the list under `models` and defaults beside it."""
    defaults = {}
    if isinstance(content, dict):
        defaults = {_column(key): value for key, value in content.items()}
        content = defaults.pop("model", None)
    if not isinstance(content, list) or not all(isinstance(r, dict | str) for r in content):
        raise ScanError(f"{path} has no list of models. Put one under `models`.")
    table = []
    for row in content:
        own = list(row.items()) if isinstance(row, dict) else [("model", row)]
        named = {_column(key) for key, _ in own}
        table.append([*own, *(item for item in defaults.items() if item[0] not in named)])
    return table


def _table(path: Path) -> list[list[tuple[str, Any]]]:
    if path.suffix.lower() == ".toml":
        return _from_tree(read_toml(path, "the manifest"), path)
    text = files.read_text(path, "the manifest").replace("\xa0", " ")
    try:
        if path.suffix.lower() == ".json" or text.lstrip().startswith(("[", "{")):
            return _from_tree(json.loads(text), path)
        return _from_csv(text, path)
    except (ValueError, csv.Error, RecursionError) as error:
        raise ScanError(f"Cannot read the manifest {path} ({error}). Correct it.") from error


def _row(cells: list[tuple[str, Any]], number: int, path: Path) -> Row:
    cells = [(_column(key), value) for key, value in cells if value not in (None, "")]
    known = [(key, value) for key, value in cells if key in _COLUMNS]
    if len(row := dict(known)) < len(known):
        raise ScanError(f"Row {number} of {path} has a column twice. Keep one.")
    if "model" not in row or not all(type(row.get(k, "")) is str for k in _COLUMNS[:3]):
        raise ScanError(f"Row {number} of {path} needs a path under `model`, and paths as text.")
    for key in ("mean", "std"):
        # Without points, only one number or three are certain: 0,5 is not two channels.
        text = row.get(key)
        if (
            isinstance(text, str)
            and re.search(r"\d,\d", text)
            and "." not in text
            and len(re.findall(r"\d+", text)) != 3
        ):
            raise ScanError(f"`{key}` in row {number} of {path} has a decimal comma. Use points.")
    return {key: value.strip() if isinstance(value, str) else value for key, value in row.items()}


def read(path: Path) -> list[Row]:
    table = _table(path)
    others = sorted({_column(key) for row in table for key, _ in row} - {*_COLUMNS, ""})
    for key in others:
        # `label` is what zoos call their ground truth.
        if key != "label" and (close := nearest(key, _COLUMNS, 0.8)):
            raise ScanError(f"{path} has the unknown column `{key}`. Did you mean `{close}`?")
    if others:
        logging.getLogger("bdscan").warning("Not read from %s: %s.", path, ", ".join(others))
    return [_row(cells, number, path) for number, cells in enumerate(table, 1)]
