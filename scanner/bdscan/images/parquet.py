"""Pictures in parquet files, as Hugging Face's `datasets` writes them."""

import contextlib
import io
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bdscan.errors import ScanError, first_line
from bdscan.images.source import Opener, Source, grouped
from bdscan.images.splits import preference
from bdscan.images.tables import label_column
from bdscan.images.tree import Entry, Spool
from bdscan.support import limits
from bdscan.support.extras import how_to_install


def _is_picture(kind: Any) -> bool:
    return str(kind) in ("binary", "large_binary") or (
        str(kind).startswith("struct") and kind.get_field_index("bytes") >= 0
    )


class _Shards:
    """Of one split."""

    def __init__(self, path: Path) -> None:
        self.path, self.spool, self.size = path, Spool(), 0
        self.pictures: list[Opener] = []
        self.labels: list[str] = []
        self.names: dict[int, str] = {}
        self.unused: list[str] = []

    def _rows(self, table: Any, name: str) -> Iterator[tuple[Any, Any]]:
        schema = table.schema_arrow
        image = next((field.name for field in schema if _is_picture(field.type)), None)
        if image is None:
            raise ScanError(f"{name} has no column of encoded pictures. Pass a folder of images.")
        column = label_column(schema.names)
        label = None if column is None else schema.names[column]
        self.unused = [own for own in schema.names if own != image]
        with contextlib.suppress(LookupError, TypeError, ValueError):
            features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
            self.names = dict(enumerate(map(str, features[label]["names"])))
        for batch in table.iter_batches(64, columns=[image, label] if label else [image]):
            yield from ((row[image], row.get(label)) for row in batch.to_pylist())

    def add(self, table: Any, name: str) -> None:
        for picture, label in self._rows(table, name):
            content = (picture["bytes"] if isinstance(picture, dict) else picture) or b""
            self.size += len(content)
            limits.check_unpacked(self.path, self.size)
            self.pictures.append(self.spool.add((name,), io.BytesIO(content)).picture)
            self.labels.append("" if label in (None, -1) else str(label).removesuffix(".0"))


def _read(shards: Sequence[Entry], path: Path) -> _Shards:
    try:
        from pyarrow.parquet import ParquetFile
    except ImportError as error:
        raise ScanError(f"{path} is parquet. {how_to_install('parquet')}") from error
    read = _Shards(path)
    for shard in shards:
        try:
            with shard.open() as file:
                read.add(ParquetFile(file), shard.name)
        except ScanError:
            raise
        except Exception as error:
            raise ScanError(
                f"Cannot read {shard.name} as parquet ({first_line(error)}). Download it again."
            ) from error
    return read


def read_parquet(shards: Sequence[Entry], path: Path) -> Source:
    """The first split with labels. A test split often has none."""
    for split in sorted({preference(shard.name) for shard in shards}):
        own = [shard for shard in shards if preference(shard.name) == split]
        if any((read := _read(own, path)).labels):
            break
    notes = (
        [f"Of several splits, that of {own[0].name} was used."] if len(own) < len(shards) else []
    )
    if read.unused and not any(read.labels):
        notes.append(
            f"No labels were taken from {', '.join(read.unused[:3])}. Call the column `label`."
        )
    return Source(path, grouped(read.pictures, read.labels), read.names, tuple(notes))
