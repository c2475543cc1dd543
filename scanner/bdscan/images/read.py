"""Open whatever `--images` names."""

import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from bdscan.errors import ScanError
from bdscan.images.archive import holds_arrays, pictures_in, read_archive
from bdscan.images.folder import open_file, picture_files, read_folder
from bdscan.images.npz import pictures_in_order, read_npz
from bdscan.images.source import Opener, Source


def read_images(path: Path) -> Source:
    if path.is_dir():
        return read_folder(path)
    if not path.is_file():
        raise ScanError(f"There is no {path}. Give --images a folder of images or an .npz.")
    return read_npz(path) if holds_arrays(path) else read_archive(path)


def every_picture(path: Path) -> Iterator[tuple[str, Opener]]:
    """With a name for each. `path` may also be one picture."""
    if path.is_dir():
        yield from ((str(file), partial(open_file, file)) for file in picture_files(path))
    elif not path.is_file():
        raise ScanError(f"There is no {path}. Check the path.")
    elif not zipfile.is_zipfile(path):
        yield str(path), partial(open_file, path)
    elif holds_arrays(path):
        yield from ((f"{path}[{i}]", opener) for i, opener in enumerate(pictures_in_order(path)))
    else:
        yield from ((str(Path(path, *parts)), opener) for parts, opener in pictures_in(path))
