"""The largest inputs that are accepted. Each is well above what real models and data need."""

from pathlib import Path

from bdscan.errors import ScanError

GB = 2**30
MODEL_BYTES = 2 * GB
"""With its external data. Protobuf holds no more."""
NODES = 100_000
"""With functions written out and loops unrolled."""
NESTING = 16
LOOP_TRIPS = 10_000
TENSOR_VALUES = 2**29
IMAGE_SIDE = 4096
PICTURE_PIXELS = 120_000_000
PICKLE_BYTES = GB // 2
TEXT_BYTES = 64 * 2**20

_UNPACKED_BYTES = 16 * GB
# Above this size, content may be at most this many times as large as its archive.
_SMALL, _RATIO = GB // 4, 100


def check_unpacked(archive: Path, size: int) -> None:
    if size <= _SMALL:
        return
    if size > _UNPACKED_BYTES or (archive.is_file() and size > _RATIO * archive.stat().st_size):
        raise ScanError(
            f"{archive} would unpack to {size / GB:.1f} GB, which is too much for its own size or"
            " for a scan. Check where it came from, or pass a smaller file."
        )
