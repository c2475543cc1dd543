"""Read class names from a `--labels` file: one a line, a table with numbers, or JSON."""

import csv
import json
import re
from pathlib import Path
from typing import Any

from bdscan.errors import ScanError
from bdscan.support import files

_COMMENTS = ("#", "//", "```")
_SEPARATORS = ",;\t:| "
_HEADINGS = {"name", "names", "label", "labels", "class", "classes", "class name", "class_name"}


def _text(path: Path) -> str:
    lines = files.read_text(path, "the labels").replace("\xa0", " ").splitlines()
    return "\n".join(line for line in lines if not line.lstrip().startswith(_COMMENTS))


def _from_json(data: Any) -> list[tuple[int, str]]:
    if isinstance(data, list):
        return [(number, str(name)) for number, name in enumerate(data)]
    data = data.get("id2label", data)
    if all(isinstance(number, int) for number in data.values()):
        return [(number, name) for name, number in data.items()]
    return [
        (int(key), str(name[-1] if isinstance(name, list) else name)) for key, name in data.items()
    ]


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
    for separator in _SEPARATORS:
        if table := _numbered(lines, separator):
            return table
    if len(lines) == 1:
        lines = max((_cells(lines[0], separator) for separator in ",;\t"), key=len)
    names = [line.rstrip(",;").strip('"').strip() for line in lines]
    return list(enumerate(names[1:] if names and names[0].lower() in _HEADINGS else names))


def read_labels(path: Path) -> dict[int, str]:
    text = _text(path)
    try:
        is_json = text.lstrip().startswith(("{", "["))
        table = _from_json(json.loads(text)) if is_json else _from_lines(text)
    except (ValueError, AttributeError, IndexError, RecursionError, csv.Error) as error:
        raise ScanError(
            f"Cannot read the labels {path} ({error}). Give one name a line."
        ) from error
    numbers = sorted(number for number, _ in table)
    if not table or numbers != list(range(len(table))):
        raise ScanError(
            f"{path} does not name the outputs 0, 1, 2 and so on, once each. Number the rows from"
            " 0, or give one name a line."
        )
    return {number: name.strip() for number, name in sorted(table)}
