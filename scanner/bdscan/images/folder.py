"""Label the pictures of a folder or an archive: by a table, by their subfolders, or not at all."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from bdscan.errors import ScanError
from bdscan.images.matching import SYNSET
from bdscan.images.source import Source, grouped
from bdscan.images.splits import split_of
from bdscan.images.tables import Catalogue, Table, read_table
from bdscan.images.tree import TABLES, Entry

Labelled = dict[Entry, str]

_MOST_TABLES = 40
SHEETS = (".csv", ".tsv", ".jsonl", ".xlsx", ".xls")
ABOUT_LABELS = re.compile(r"label|annot|truth", re.IGNORECASE)


def _splits(tops: dict[str, list[Entry]], depth: int) -> list[str]:
    """The folders at this depth that hold classes and are none. One class may be called `train`."""
    inside = {
        top: frozenset(e.parts[depth + 1] for e in entries if len(e.parts) > depth + 2)
        for top, entries in tops.items()
    }
    named = [top for top in tops if split_of(top)]
    if len(tops) in (1, len(named)):
        return list(tops)
    if 2 * len(named) >= len(tops) and any(len(inside[top]) > 1 for top in named):
        return named
    first, *rest = inside.values()
    alike = len(first) > len(tops) and all(own == first for own in rest)
    return list(tops) if alike and not any(map(split_of, first)) else []


def by_folder(pictures: Sequence[Entry], depth: int = 0) -> Labelled:
    """Looks through folders that only wrap the classes."""
    tops = defaultdict(list)
    for picture in pictures:
        if len(picture.parts) > depth + 1:
            tops[picture.parts[depth]].append(picture)
    # A stray file beside class folders has no class; a subfolder beside a heap is no class.
    if sum(map(len, tops.values())) <= len(pictures) / 2:
        return {}
    if splits := _splits(tops, depth):
        return {e: label for top in splits for e, label in by_folder(tops[top], depth + 1).items()}
    return {picture: top for top, own in tops.items() for picture in own}


def _found_tables(
    others: Sequence[Entry], pictures: Sequence[Entry], top: str
) -> tuple[dict[Entry, Table], list[str]]:
    # Kaggle's sample submission has the form of a table, and made-up labels.
    texts = [e for e in others if e.suffix in TABLES and "submission" not in e.parts[-1].lower()]
    texts.sort(key=lambda entry: (entry.suffix not in SHEETS, len(entry.parts)))
    tables, notes = {}, []
    catalogue = Catalogue(pictures if texts else [], top)
    for entry in texts[:_MOST_TABLES]:
        try:
            if table := read_table(entry, catalogue, named=False):
                tables[entry] = table
        except ScanError as error:
            if entry.suffix in SHEETS or ABOUT_LABELS.search(entry.name):
                notes.append(f"{entry.name} was not used. {error}")
    return tables, notes


def _agree(one: Labelled, other: Labelled) -> bool:
    pairs = {(label, other[picture]) for picture, label in one.items() if picture in other}
    return len(pairs) == len({a for a, _ in pairs}) == len({b for _, b in pairs})


def _unused(others: Sequence[Entry], pictures: Sequence[Entry]) -> list[str]:
    """For pictures that stay without labels."""
    sheets = [e.name for e in others if e.suffix in SHEETS or ABOUT_LABELS.search(e.parts[-1])]
    starts = Counter(re.sub(r"[\W_]*\d+\.\w+$", "", e.parts[-1]) for e in pictures)
    notes = []
    if sheets:
        notes.append(
            f"No labels were taken from {', '.join(sheets[:3])}. Give --labels a CSV file with a"
            " column of file names and one called `label`."
        )
    if all(SYNSET.fullmatch(picture.parts[-1]) for picture in pictures):
        notes.append("The synsets in the file names were not used. List them with --labels.")
    elif len(starts) > 1 and min(starts.values()) >= 5:
        notes.append("Classes in the file names were not used. Sort the files into subfolders.")
    return notes


def _by_synset(pictures: Sequence[Entry], names: dict[int, str]) -> Labelled:
    listed = {found[1] for name in names.values() if (found := SYNSET.fullmatch(name))}
    return {picture: code for picture in pictures if (code := picture.parts[-1][:9]) in listed}


def label_pictures(
    path: Path, entries: Sequence[Entry], named: Table | None, names: dict[int, str]
) -> Source:
    """`named` and `names` are what --labels gave."""
    pictures = [entry for entry in entries if entry.may_be_picture]
    others = [entry for entry in entries if not entry.may_be_picture]
    labels, notes = by_folder(pictures), list[str]()
    if named:
        labels, notes = named.labels, named.notes
    else:
        inside = [entry for entry in others if not labels or entry.parts[0] != ".."]
        tables, notes = _found_tables(inside, pictures, path.name)
        listed = {e: label for table in tables.values() for e, label in table.labels.items()}
        said = ", ".join(entry.name for entry in list(tables)[:3])
        if not all(_agree(table.labels, listed) for table in tables.values()):
            notes.append(f"The tables {said} disagree, and were not used. Name one with --labels.")
        elif listed and not (labels and _agree(listed, labels)):
            if not labels or (
                2 * len(listed) >= len(labels) and all(t.headed for t in tables.values())
            ):
                labels = listed
                notes += [f"The labels are from {said}."]
                notes += [note for table in tables.values() for note in table.notes]
            else:
                notes.append(f"The labels are the subfolders, not those of {said}. See --labels.")
    labels = labels or _by_synset(pictures, names)
    if not labels:
        heap = {"": [picture.picture for picture in pictures]}
        return Source(path, dict(heap), notes=tuple(notes or _unused(others, pictures)))
    if left_out := len(pictures) - len(labels):
        notes.append(f"{left_out} file(s) have no label and were left out.")
    kept = [picture for picture in pictures if picture in labels]
    groups = grouped([picture.picture for picture in kept], [labels[picture] for picture in kept])
    return Source(path, groups, notes=tuple(notes))
