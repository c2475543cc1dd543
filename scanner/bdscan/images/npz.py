"""Rows of tokens in an .npz."""

from pathlib import Path

from bdscan.images.arrays import Arrays
from bdscan.images.read import open_inputs


def read_tokens(path: Path) -> Arrays | None:
    return open_inputs(path).tokens
