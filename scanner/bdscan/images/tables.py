"""Read a table of files and labels. Its columns are told by the pictures that they name."""

import csv
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import unquote

from bdscan.errors import ScanError, first_line
from bdscan.images.matching import SYNSET, key_of
from bdscan.images.rows import Row, readings
from bdscan.images.splits import split_of, words
from bdscan.images.tree import Entry, split_path, text_of

_LABEL_HEADINGS = (
    *("label", "labels", "classid", "class", "target", "category", "finelabel", "labelid"),
    *("classindex", "classidx", "categoryid", "labelname", "classname", "classlabel"),
    *("categoryname", "classes", "y", "groundtruth", "species", "breed", "diagnosis", "dx"),
)
_FILE_WORDS = {"file", "filename", "filepath", "path", "image", "img", "id", "name", "fname"}
PICTURE = re.compile(r"\.(jpe?g|png|bmp|tiff?|webp|avif|p[pgb]m|gif|jfif|heic)$", re.IGNORECASE)
_WHOLE = re.compile(r"\+?(\d{1,18})(?:[.,]0*)?")
_EXPONENT = re.compile(r"\d(\.\d+)?[eE]\+0?\d")
_MISSING = {"", "-", "-1", "?", "nan", "na", "n/a", "#n/a", "null", "\\n"}


@dataclass(frozen=True)
class Table:
    labels: dict[Entry, str]
    headed: bool
    """Whether a heading says that these are labels."""
    notes: list[str]


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _stem(name: str) -> str:
    """Spreadsheets drop leading zeros and add decimals."""
    stem = PICTURE.sub("", _plain(name))
    return str(int(found[1])) if (found := _WHOLE.fullmatch(stem)) else stem


class Catalogue:
    """Finds the picture that a cell names, with or without its folders and its ending."""

    def __init__(self, pictures: Sequence[Entry], top: str = "") -> None:
        self._top = top
        self._by_stem: dict[str, list[Entry]] = defaultdict(list)
        for picture in pictures:
            self._by_stem[_stem(picture.parts[-1])].append(picture)

    def _like(self, parts: tuple[str, ...]) -> list[Entry]:
        stems = (_stem(name) for last in parts[-1:] for name in (last, unquote(last)))
        return next((self._by_stem[stem] for stem in stems if stem in self._by_stem), [])

    def knows(self, cell: str) -> bool:
        return bool(self._like(split_path(cell)))

    def _split(self, folders: Sequence[str]) -> str | None:
        return next(filter(None, map(split_of, [*folders[::-1], self._top])), None)

    def find(self, cell: str, table: Entry, *, named: bool) -> Entry | None:
        """None also if the name fits several pictures equally."""
        parts = split_path(cell)
        splits = map(split_of, (*parts[-2::-1], *table.parts[::-1]))
        split = next(filter(None, splits), None)

        def closeness(picture: Entry) -> tuple[object, ...]:
            shared = [
                _plain(a) == _plain(b)
                for a, b in zip(parts[::-1], picture.parts[::-1], strict=False)
            ]
            beside = picture.parts[: len(table.parts) - 1] == table.parts[:-1]
            folders = [*shared[1:], False].index(False)
            return folders, beside, self._split(picture.parts[:-1]) == split, shared[0]

        # Test pictures are often numbered like the training pictures that the table is about.
        found = [
            p
            for p in self._like(parts)
            if named or not split or self._split(p.parts[:-1]) in (None, split)
        ]
        found.sort(key=closeness, reverse=True)
        return (
            None
            if not found or (found[1:] and closeness(found[0]) == closeness(found[1]))
            else found[0]
        )


def label_column(headings: Sequence[str]) -> int | None:
    plain = ["".join(words(heading)) for heading in headings]
    return next((plain.index(known) for known in _LABEL_HEADINGS if known in plain), None)


def _at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _label(cell: str) -> str:
    if found := _WHOLE.fullmatch(cell):
        return str(int(found[1]))
    if _EXPONENT.fullmatch(cell) and float(cell).is_integer():
        return str(int(float(cell)))
    # ImageNet's own tables put boxes after the synset.
    boxes = re.fullmatch(r"(n\d{8})( \d+){4}.*", cell)
    return boxes[1] if boxes else "" if cell.lower() in _MISSING else " ".join(cell.split())


def _file_column(rows: list[Row], catalogue: Catalogue) -> tuple[float, int]:
    """A score, and the column. Labels or a running number may fit numbered pictures by chance."""
    hits: dict[int, Counter[str]] = defaultdict(Counter)
    for _, cells in rows:
        for column, cell in enumerate(cells[:40] if len(cells) > 1 else []):
            if catalogue.knows(cell):
                hits[column][cell] += 1

    def score(column: int) -> float:
        headed = any(_FILE_WORDS & set(words(_at(cells, column))) for _, cells in rows[:8])
        numbers = all(_WHOLE.fullmatch(cell) for cell in hits[column])
        if numbers and hits[column].total() > 2 * len(hits[column]):
            return 0
        return len(hits[column]) * (1 + headed / 2 + 2 * (not numbers))

    return max(((score(column), column) for column in hits), key=lambda s: s[0], default=(0, 0))


def _header(above: list[Row], width: int) -> list[str]:
    """Titles and notes may stand above it."""
    wide = [
        cells for _, cells in above[:20] if sum(map(bool, cells)) > 1 and len(cells) >= width - 1
    ]
    plain = [cells for cells in wide if not any(PICTURE.search(c) or c.isdecimal() for c in cells)]
    header = next((c for c in wide if label_column(c) is not None), plain[-1] if plain else [])
    # R leaves out the heading of its row names.
    return [""] * (width - len(header)) + header if header else []


def _labels(header: list[str], rows: list[Row], own: int, name: str) -> list[str]:
    headings = [heading if column != own else "" for column, heading in enumerate(header)]
    if (column := label_column(headings)) is not None:
        for line, cells in rows:
            if any(cell and cell[0] != "#" for cell in cells[len(header) :]):
                raise ScanError(
                    f"Line {line} of {name} has more cells than its heading. Quote the label."
                )
        return [_label(_at(cells, column)) for _, cells in rows]
    width = min(2000, max(len(cells) for _, cells in rows))
    columns = {c: [_label(_at(cells, c)) for _, cells in rows] for c in range(width) if c != own}
    flags = [c for c, values in columns.items() if set(values) <= {"0", "1"}]
    marked = [[c for c in flags if columns[c][row] == "1"] for row in range(len(rows))]
    if len(flags) > 1 and sum(len(marks) == 1 for marks in marked) > 0.9 * len(rows):
        return [
            (_at(header, m[0]) or str(flags.index(m[0]))) if len(m) == 1 else "" for m in marked
        ]
    varied = [values for values in columns.values() if len(set(values)) > 1]
    likely = [values for values in varied if all(map(SYNSET.fullmatch, values))]
    likely = likely or [v for v in varied if len(set(v)) < len(v) and not all(map(split_of, v))]
    if len(likely := likely or varied) != 1:
        raise ScanError(f"Cannot tell which column of {name} has the labels. Call it `label`.")
    return likely[0]


def _assigned(
    rows: list[Row], pictures: list[Entry | None], labels: list[str], name: str
) -> dict[Entry, str]:
    spellings: dict[str, str] = {}
    for label, _ in Counter(labels).most_common():
        spellings.setdefault(key_of(label).rstrip("."), unicodedata.normalize("NFC", label))
    odd = [label for label in labels if label and not label.isdecimal()]
    assigned: dict[Entry, str] = {}
    for (line, _), picture, cell in zip(rows, pictures, labels, strict=True):
        label = spellings[key_of(cell).rstrip(".")]
        if len(odd) == 1 and cell == odd[0] and sum(map(str.isdecimal, labels)) > 1:
            raise ScanError(f"Line {line} of {name} has {cell!r} among class numbers. Correct it.")
        if picture and label and (assigned.setdefault(picture, label) != label or label[0] == "["):
            raise ScanError(f"Line {line} of {name} gives {picture.name} a second label. Keep one.")
    return assigned


def read_table(entry: Entry, catalogue: Catalogue, *, named: bool) -> Table | None:
    """None if it is no table of files, as a list of class names is not."""
    text = text_of(entry)
    of_pictures = len(re.findall(PICTURE.pattern[:-1] + r"\b", text, re.IGNORECASE)) > 1
    try:
        scored = [(_file_column(rows, catalogue), rows) for rows in readings(text)]
    except (ValueError, TypeError, RecursionError, csv.Error) as error:
        if not of_pictures:
            return None
        raise ScanError(
            f"Cannot read {entry.name} ({first_line(error)}). Save it as CSV."
        ) from error
    (score, column), every = max(scored, key=lambda reading: reading[0][0])
    if not score:
        if named and of_pictures:
            raise ScanError(
                f"{entry.name} gives a label to no file of the images. Give it a column of their"
                " file names and one called `label`."
            )
        return None
    first = next(i for i, (_, cells) in enumerate(every) if catalogue.knows(_at(cells, column)))
    rows = [row for row in every[first:] if catalogue.knows(_at(row[1], column))]
    rows = [row for row in rows if not row[1][0].startswith(("#", "//"))] or rows
    header = _header(every[:first], Counter(len(cells) for _, cells in rows).most_common(1)[0][0])
    try:
        labels = _labels(header, rows, column, entry.name)
    except ScanError:
        if of_pictures or len(rows) > len(every) / 2 > 10:
            raise
        return None
    # Numbered class names fit numbered pictures too, but no name comes twice.
    if not of_pictures and len(set(labels)) > 0.7 * len(labels):
        return None
    pictures = [catalogue.find(_at(cells, column), entry, named=named) for _, cells in rows]
    assigned = _assigned(rows, pictures, labels, entry.name)
    if len(set(assigned.values())) < 2:
        if named or len(assigned) > 1:
            raise ScanError(
                f"{entry.name} labels the images with fewer than two classes. Check its labels,"
                " and give each file's folder where names repeat."
            )
        return None
    absent = sum(bool(PICTURE.search(_at(cells, column))) for _, cells in every) - len(assigned)
    notes = [f"{absent} row(s) of {entry.name} label no file of the images."] if absent > 0 else []
    return Table(assigned, label_column(header) is not None, notes)
