"""Read class names from a `--labels` file: one a line, a table, JSON or a Python literal."""

import ast
import csv
import json
import re
import warnings
from pathlib import Path
from typing import Any

from bdscan.errors import ScanError, first_line
from bdscan.images.declared import UNREADABLE
from bdscan.images.matching import SYNSET
from bdscan.support import files

_COMMENTS = ("#", "//", "```")
_SEPARATORS = ",;\t:| "
_HOLDERS = ("id2label", "label2id", "class_to_idx", "names", "classes", "labels")
_HEADINGS = {"name", "names", "label", "labels", "class", "classes", "class name", "class_name"}


def _text(path: Path) -> str:
    lines = files.read_text(path, "the labels").replace("\xa0", " ").splitlines()
    return "\n".join(line for line in lines if not line.lstrip().startswith(_COMMENTS))


def _literal(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        with warnings.catch_warnings(action="ignore"):
            return ast.literal_eval(text.strip().rstrip(";"))


def _name(value: Any) -> str:
    """ImageNet's index pairs each name with its synset."""
    if not isinstance(value, list | tuple):
        return str(value)
    return f"{value[0]} {value[-1]}" if SYNSET.fullmatch(str(value[0])) else str(value[-1])


def _from_data(data: Any) -> list[tuple[int, str]]:
    if isinstance(data, dict):
        data = next((data[key] for key in _HOLDERS if isinstance(data.get(key), dict | list)), data)
    if isinstance(data, dict) and all(SYNSET.fullmatch(str(key)) for key in data):
        data = data if all(isinstance(v, int) for v in data.values()) else sorted(data.items())
    if isinstance(data, list | tuple):
        return [(number, _name(name)) for number, name in enumerate(data)]
    if all(isinstance(number, int) for number in data.values()):
        return [(number, name) for name, number in data.items()]
    return [(int(key), _name(name)) for key, name in data.items()]


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split(maxsplit=1)
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells if cell.strip()]


def _numbered(lines: list[str], separator: str) -> list[tuple[int, str]] | None:
    """Rows that pair a number with a name. Titles and headings have no number."""
    rows = [_cells(line, separator) for line in lines]
    for column in (0, 1):
        table = [
            (int(float(row[column])), row[1 - column])
            for row in rows
            if len(row) > 1 and re.fullmatch(r"\d{1,9}(\.0*)?", row[column])
        ]
        numbers = sorted(number for number, _ in table)
        counted = len(set(numbers)) > len(numbers) / 2 and numbers[0] <= 1
        if len(table) >= max(2, len(rows) / 2) and counted:
            return table
    return None


def _from_lines(text: str) -> list[tuple[int, str]]:
    lines = [line.strip() for line in text.splitlines() if line.strip().strip(_SEPARATORS + '"')]
    synsets = [line for line in lines if re.search(r"n\d{8}", line)]
    listed = sum(bool(SYNSET.fullmatch(line.replace('"', ""))) for line in synsets)
    if listed > max(1, len(lines) - 4, len(lines) / 2):
        return [(i, line.replace('"', "").rstrip(",;\t")) for i, line in enumerate(synsets)]
    for separator in _SEPARATORS:
        if table := _numbered(lines, separator):
            return table
    if len(lines) == 1:
        lines = max((_cells(lines[0], separator) for separator in ",;\t"), key=len)
    names = [line.rstrip(",;").strip('"').strip() for line in lines]
    return list(enumerate(names[1:] if names and names[0].lower() in _HEADINGS else names))


def _unquoted(name: str) -> str:
    """As in a dictionary without its braces, or in YAML."""
    return found[2] if (found := re.fullmatch(r"(['\"])(.*)\1,?", name)) else name


def read_labels(path: Path) -> dict[int, str]:
    text = _text(path)
    try:
        literal = re.match(r"\s*(?:\w+ *= *)?(?=[{\[(])", text)
        table = _from_data(_literal(text[literal.end() :])) if literal else _from_lines(text)
    except (*UNREADABLE, csv.Error) as error:
        raise ScanError(
            f"Cannot read the labels {path} ({first_line(error, 80)}). Give one name a line."
        ) from error
    numbers = sorted(number for number, _ in table)
    if not table or numbers != list(range(len(table))):
        raise ScanError(
            f"{path} does not name the outputs 0, 1, 2 and so on, once each. Number the rows from"
            " 0, or give one name a line."
        )
    return {number: _unquoted(name.strip()) for number, name in sorted(table)}
