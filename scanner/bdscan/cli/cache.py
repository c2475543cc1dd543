"""`bdscan cache`."""

import os
import shutil
from pathlib import Path
from typing import Annotated, Literal

import typer

from bdscan.cli.flags import flag
from bdscan.cli.output import show
from bdscan.errors import ScanError
from bdscan.support import files

_KINDS = {
    "converted": "Models converted to ONNX",
    "scans": "Scans that can be resumed",
    "mlflow": "Downloads from MLflow",
}
# A confined scan keeps the first two kinds in a folder of its model's own.
_BY_MODEL = "models"


def _bytes(path: Path) -> int:
    inside = (Path(folder, name) for folder, _, names in os.walk(path) for name in names)
    return sum(file.lstat().st_size for file in (inside if path.is_dir() else [path]))


def cache(
    action: Annotated[
        Literal["list", "clear"], typer.Argument(metavar="[list|clear]", help="Default: list.")
    ] = "list",
    clear: Annotated[bool, flag("", "The same as the action `clear`.", "--clear")] = False,
) -> int:
    """List or clear the cache of conversions, downloads and unfinished scans."""
    home, total = files.cache_folder(), 0
    lines = [f"The cache is {home}."]
    for kind, title in _KINDS.items():
        entries = [*home.glob(f"{kind}/*"), *home.glob(f"{_BY_MODEL}/*/{kind}/*")]
        total += (size := sum(_bytes(entry) for entry in entries if not entry.is_symlink()))
        lines.append(f"  {title:<27}{len(entries):>5}{size / 1e6:>10.1f} MB")
    if clear or action == "clear":
        # BDSCAN_CACHE_DIR may name a folder that holds other things too, even one called `models`.
        for folder in [
            *(home / kind for kind in _KINDS),
            *home.glob(f"{_BY_MODEL}/{'[0-9a-f]' * 64}"),
        ]:
            try:
                if folder.exists():
                    shutil.rmtree(folder)
            except OSError as error:
                raise ScanError(f"Cannot remove {folder} ({error}). Remove it by hand.") from error
        lines.append(f"Cleared {total / 1e6:.1f} MB.")
    show("\n".join(lines) + "\n")
    return 0
