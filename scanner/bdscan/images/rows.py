"""The rows of a table, as people, scripts and spreadsheets save it."""

import csv
import io
import json
import re
from collections.abc import Iterator
from typing import Any

Row = tuple[int, list[str]]
"""Its line and its cells."""

_SAMPLE = 2**16


def _clean(cell: str) -> str:
    # Spreadsheets protect text with ="..." or an apostrophe.
    return re.sub("[\u200b\ufeff]", "", cell).strip().removeprefix("=").strip("\"'“”‘’`").strip()  # noqa: RUF001


def _cell(value: Any) -> str:
    value = value[0] if isinstance(value, list) and len(value) == 1 else value
    return "" if value is None else _clean(str(int(value) if isinstance(value, bool) else value))


def _records(text: str) -> list[Any]:
    """One JSON value, or several after one another."""
    values, place, decoder = [], 0, json.JSONDecoder()
    gap = re.compile(r"(?:[\s,\ufeff]|(?:#|//|```).*)*")
    while (place := gap.match(text, place).end()) < len(text):  # type: ignore[union-attr]
        value, place = decoder.raw_decode(text, place)
        values.append(value)
    if len(values) > 1:
        return values
    [value] = values
    if isinstance(value, dict):
        lists = [own for own in value.values() if isinstance(own, list) and len(own) > 1]
        return max(lists, key=len) if lists else [["file", "label"], *map(list, value.items())]
    return list(value)


def _from_json(text: str) -> list[Row]:
    records = _records(text)
    keys = list(dict.fromkeys(k for own in records if isinstance(own, dict) for k in own))[:1000]
    rows = [[own.get(k) for k in keys] if isinstance(own, dict) else own for own in records]
    return [
        (i, list(map(_cell, row))) for i, row in enumerate([keys, *rows]) if isinstance(row, list)
    ]


def readings(text: str) -> Iterator[list[Row]]:
    """One for each separator that the text may have. Damaged JSON raises ValueError."""
    if re.match(r"(\s*(#|//|```).*)*\s*[{\[]", text[:_SAMPLE]):
        yield _from_json(text)
        return
    text = text.replace("\xa0", " ")
    for separator in (own for own in ",;\t|" if own in text[:_SAMPLE]):
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        yield [(reader.line_num, list(map(_clean, cells))) for cells in reader]
    yield [(i, list(map(_clean, line.split()))) for i, line in enumerate(text.split("\n"), 1)]
