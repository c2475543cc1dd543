"""Read a manifest: a row a model, in CSV, JSON or TOML. A row that cannot be read is kept too."""

import json
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bdscan.audit import table, tree
from bdscan.audit.rows import COLUMNS, PATHS, Written
from bdscan.errors import ScanError
from bdscan.gate.configuration import nearest, read_toml
from bdscan.support import files

ENDINGS = (".csv", ".tsv", ".json", ".toml", ".txt")


@dataclass(frozen=True)
class Row:
    model: str | None
    where: str
    """Such as `line 3 of zoo.csv`."""
    values: dict[str, Any] = field(default_factory=dict)
    problem: str = ""
    is_comment: bool = False


def _written(path: Path) -> list[Written]:
    try:
        if path.suffix.lower() == ".toml":
            return tree.read(read_toml(path, "the manifest"), path)
        text = files.read_text(path, "the manifest")
        if path.suffix.lower() == ".json" or text.lstrip().startswith(("[", "{")):
            content = json.loads(text.replace("\xa0", " "), object_pairs_hook=tree.Table)
            return tree.read(content, path)
        return table.read(text, path)
    except (ValueError, RecursionError) as error:
        raise ScanError(f"Cannot read the manifest {path} ({error}). Correct it.") from error


def _has_decimal_comma(text: object) -> bool:
    """Without points, only one number or three are certain: 0,5 is not two channels."""
    if not isinstance(text, str) or "." in text:
        return False
    return bool(re.search(r"\d,\d", text)) and len(re.findall(r"\d+", text)) != 3


def _problem(cells: list[tuple[str, Any]]) -> str:
    for key, _ in cells:
        # `label` is what zoos call their ground truth.
        if key not in (*COLUMNS, "label") and (close := nearest(key, COLUMNS, 0.8)):
            return f"has the unknown column `{key}`. Did you mean `{close}`?"
    known = [(key, value) for key, value in cells if key in COLUMNS]
    if len(row := dict(known)) < len(known):
        return "has a column twice. Keep one."
    paths = [row.get(key, "") for key in PATHS]
    if "model" not in row or any(type(p) is not str or "\0" in p or "\n" in p for p in paths):
        return "needs one path under `model`, and paths as one line of text."
    for key in ("mean", "std"):
        if _has_decimal_comma(row.get(key)):
            return f"has a decimal comma in `{key}`. Use points."
    return ""


def _rows(written: Written, path: Path) -> Iterator[Row]:
    """One, or for what cannot be read, one for each model that it names."""
    cells = [(k, v.strip() if isinstance(v, str) else v) for k, v in written.cells]
    cells = [(key, value) for key, value in cells if value not in (None, "")]
    where = f"{written.where} of {path}"
    if problem := written.problem or _problem(cells):
        names = tree.names_in([value for key, value in cells if key == "model"], of_models=True)
        said = f"{where[0].upper()}{where[1:]} {problem}"
        for name in [*names] or [""]:
            yield Row(name or None, where, {}, said, written.is_comment)
    else:
        values = {key: value for key, value in cells if key in COLUMNS}
        yield Row(values.pop("model"), where, values)


def read(path: Path) -> list[Row]:
    """Raises `ScanError` only if the file as a whole cannot be read."""
    written = _written(path)
    if others := sorted({key for row in written for key, _ in row.cells} - {*COLUMNS, ""}):
        logging.getLogger("bdscan").warning("Not read from %s: %s.", path, ", ".join(others))
    return [row for item in written for row in _rows(item, path)]
