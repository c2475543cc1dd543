"""A manifest as a table. Titles, comments and further headers may come between its rows."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bdscan.audit.rows import COLUMNS, Written, column, exists, is_model_name
from bdscan.errors import ScanError

_SEPARATORS = ",;\t|"
_ANY_SEPARATOR = re.compile(f"[{_SEPARATORS}]")
# Two slashes also start a path on a Windows share.
_COMMENT = re.compile(r"#|```|//(?![\w.$-]+/)")
_RULE = re.compile(r"[\s\"',;|:=-]*")
_LINES_A_ROW = 50


@dataclass(frozen=True)
class _Header:
    columns: list[str]
    separator: str

    @property
    def known(self) -> int:
        return len(set(self.columns) & set(COLUMNS))


def _header_in(line: str) -> _Header | None:
    """With the separator that gives the most columns that we know."""
    options = [_Header([column(c.strip(' "')) for c in line.split(s)], s) for s in _SEPARATORS]
    return max((h for h in options if "model" in h.columns), key=lambda h: h.known, default=None)


def _pieces(line: str) -> list[str]:
    return [piece for part in _ANY_SEPARATOR.split(line) if (piece := part.strip(" \"'"))]


class _Reader:
    def __init__(self, text: str, path: Path) -> None:
        self._lines, self._path = text.split("\n"), path
        self._header: _Header | None = None
        self._has_rows = False

    def _named(self, line: str) -> list[str]:
        return [piece for piece in _pieces(line) if is_model_name(piece, self._path)]

    def _starts_a_table(self, line: str) -> _Header | None:
        found, current = _header_in(line), self._header
        if not found or not current or (found.known > current.known and not self._has_rows):
            return found
        # A model's folder may well be called `model`.
        cells = dict(zip(current.columns, line.split(current.separator), strict=False))
        if exists(cells.get("model", "").strip(' "'), self._path):
            return None
        named = [name for name in self._named(line) if "." in name or ":" in name]
        alike = found.known > 1 or found.columns == current.columns or len(_pieces(line)) == 1
        return found if alike and not named else None

    def _is_title(self, at: int) -> bool:
        """Text that names no model, above a header."""
        if self._named(self._lines[at]):
            return False
        if self._header and (self._has_rows or len(self._header.columns) > 1):
            below = (line for line in self._lines[at + 1 : at + 5] if not _RULE.fullmatch(line))
            is_lone = len(_pieces(self._lines[at])) == 1 and self._lines[at][0] not in _SEPARATORS
            return is_lone and bool(self._starts_a_table(next(below, "")))
        # A title such as "Models" reads as a header of one column.
        headers = filter(None, map(_header_in, self._lines[at + 1 : at + _LINES_A_ROW]))
        return not self._header or any(header.known > 1 for header in headers)

    def _stray(self, at: int, problem: str, *, is_comment: bool = False) -> Written:
        line = self._lines[at].lstrip("#/` ") if is_comment else self._lines[at]
        named = self._named(line)
        named = [name for name in named if not name.endswith(".npz")] or _pieces(line)[:1]
        return Written(f"line {at + 1}", [("model", name) for name in named], problem, is_comment)

    def _row(self, at: int, header: _Header) -> tuple[Written, int]:
        """And the number of lines that it takes."""
        lines = [line + "\n" for line in self._lines[at : at + _LINES_A_ROW]]
        reader = csv.reader(lines, delimiter=header.separator, skipinitialspace=True, strict=True)
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error:
            cells = []
        # Two stray quotes would make one cell of all the rows between them.
        if not cells or any(self._named(line.strip()) for line in lines[1 : reader.line_num]):
            return self._stray(at, "has a quote that does not close. Correct it."), 1
        named = list(zip(header.columns, cells, strict=False))
        if any(cells[len(header.columns) :]):
            step = f"Put quotes round a value that holds {header.separator!r}."
            return self._stray(at, f"has more cells than the header. {step}"), reader.line_num
        if "model" not in dict(named):
            return self._stray(at, "has fewer cells than the header. Add them."), reader.line_num
        return Written(f"line {at + 1}", named), reader.line_num

    def rows(self) -> Iterator[Written]:
        at = 0
        while at < len(self._lines):
            line, taken = self._lines[at].strip(), 1
            if _RULE.fullmatch(line):
                pass
            elif _COMMENT.match(line) and not exists(_pieces(line)[0], self._path):
                if any(not name.endswith(".npz") for name in self._named(line.lstrip("#/` "))):
                    yield self._stray(at, "is a comment.", is_comment=True)
            elif header := self._starts_a_table(self._lines[at]):
                self._header, self._has_rows = header, False
            elif self._is_title(at):
                if self._header and (self._has_rows or len(self._header.columns) > 1):
                    yield self._stray(at, "is taken for the next table's title.", is_comment=True)
            elif not self._header:
                yield self._stray(at, "is above the header. Move it below.")
            else:
                (row, taken), self._has_rows = self._row(at, self._header), True
                yield row
            at += taken
        if not self._header:
            raise ScanError(
                f"{self._path} has no header with a column `model`. Add one: model,images."
            )


def read(text: str, path: Path) -> list[Written]:
    return list(_Reader(text.replace("\xa0", " "), path).rows())
