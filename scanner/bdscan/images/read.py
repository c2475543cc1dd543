"""Open whatever `--images` names."""

from pathlib import Path

from bdscan.errors import ScanError
from bdscan.images.folder import read_folder
from bdscan.images.npz import read_npz
from bdscan.images.source import Source


def read_images(path: Path) -> Source:
    if path.is_dir():
        return read_folder(path)
    if not path.exists():
        raise ScanError(f"There is no {path}. Give --images a folder of images or an .npz.")
    return read_npz(path)
