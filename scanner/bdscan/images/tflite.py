"""The normalisation in a TFLite file's metadata, and the labels that are zipped onto its end."""

import ast
import contextlib
import io
import json
import struct
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from bdscan.images.declared import Declared, from_ultralytics

# Field numbers in TFLite's schema.fbs and metadata_schema.fbs.
_SUBGRAPHS, _BUFFERS, _METADATA = 2, 4, 6
_TENSORS, _INPUTS = 0, 1
_TYPE, _QUANTIZATION, _SCALE, _ZERO_POINT = 1, 4, 2, 3
_SUBGRAPH_METADATA, _INPUT_METADATA, _OUTPUT_METADATA = 3, 2, 3
_PROCESS_UNITS, _ASSOCIATED_FILES, _FILE_TYPE = 4, 6, 2
# Values of their enumerations.
_UINT8, _INT8, _NORMALIZATION, _AXIS_LABELS = 3, 9, 1, 2
_TEXT_BYTES = 2**22


@dataclass(frozen=True)
class _Table:
    """Just enough of FlatBuffers, whose library would need code generated from both schemas."""

    content: bytes
    start: int

    def _number(self, code: str, place: int) -> int:
        return int(struct.unpack_from(code, self.content, place)[0])

    def _followed(self, place: int) -> int:
        return place + self._number("<I", place)

    def _place(self, field: int) -> int | None:
        fields = self.start - self._number("<i", self.start)
        listed = 4 + 2 * field < self._number("<H", fields)
        offset = self._number("<H", fields + 4 + 2 * field) if listed else 0
        return self.start + offset if offset else None

    def scalar(self, field: int, code: str) -> int:
        return self._number(code, place) if (place := self._place(field)) else 0

    def table(self, field: int) -> "_Table":
        if (place := self._place(field)) is None:
            raise LookupError(field)
        return _Table(self.content, self._followed(place))

    def array(self, field: int, dtype: str) -> Any:
        if self._place(field) is None:
            return np.zeros(0, dtype)
        start = self.table(field).start
        return np.frombuffer(self.content, dtype, self._number("<I", start), start + 4)

    def tables(self, field: int) -> list["_Table"]:
        offsets = self.array(field, "<u4")[: 2**20].tolist()
        first = self.table(field).start + 4 if offsets else 0
        return [_Table(self.content, first + 4 * i + offset) for i, offset in enumerate(offsets)]


def _root(content: bytes) -> _Table:
    return _Table(content, int.from_bytes(content[:4], "little"))


def _normalisation(model: _Table, described: _Table) -> Declared:
    units = described.tables(_INPUT_METADATA)[0].tables(_PROCESS_UNITS)
    options = [unit.table(1) for unit in units if unit.scalar(0, "B") == _NORMALIZATION][0]  # noqa: RUF015
    mean, std = (options.array(field, "<f4").astype(float) for field in (0, 1))
    graph = model.tables(_SUBGRAPHS)[0]
    tensor = graph.tables(_TENSORS)[graph.array(_INPUTS, "<i4")[0]]
    if tensor.scalar(_TYPE, "B") == _UINT8:  # TFLite's own libraries pass such a model the pixels
        mean, std = np.zeros(1), np.ones(1)
    elif tensor.scalar(_TYPE, "B") == _INT8:
        quantisation = tensor.table(_QUANTIZATION)
        std = std * quantisation.array(_SCALE, "<f4")[0]
        mean = mean - quantisation.array(_ZERO_POINT, "<i8")[0] * std
    return Declared(
        origin="the TFLite metadata", mean=(mean / 255).tolist(), std=(std / 255).tolist()
    )


def _zipped(content: bytes) -> dict[str, str]:
    with contextlib.suppress(Exception), zipfile.ZipFile(io.BytesIO(content)) as archive:
        small = [item for item in archive.infolist()[:64] if item.file_size < _TEXT_BYTES]
        return {item.filename: archive.read(item).decode("utf-8-sig", "replace") for item in small}
    return {}


def from_tflite(content: bytes) -> Declared:
    texts, found = _zipped(content), Declared()
    label_files = [name for name in texts if "label" in name.lower()]
    with contextlib.suppress(LookupError, ValueError, struct.error):
        model = _root(content)
        entries = {bytes(e.array(0, "u1")): e.scalar(1, "<I") for e in model.tables(_METADATA)}
        buffer = model.tables(_BUFFERS)[entries[b"TFLITE_METADATA"]]
        described = _root(bytes(buffer.array(0, "u1"))).tables(_SUBGRAPH_METADATA)[0]
        label_files[:0] = [
            bytes(file.array(0, "u1")).decode()
            for output in described.tables(_OUTPUT_METADATA)[:1]
            for file in output.tables(_ASSOCIATED_FILES)
            if file.scalar(_FILE_TYPE, "B") == _AXIS_LABELS
        ]
        found = _normalisation(model, described)
    for name, text in texts.items():
        if text.startswith("{") and "imgsz" in text:
            return from_ultralytics(
                (json.loads if name.endswith(".json") else ast.literal_eval)(text)
            )
    labels = next((texts[name] for name in label_files if name in texts), "")
    return found.over(Declared(names=[line.strip() for line in labels.strip().splitlines()]))
