"""The rows of published.json."""

import json
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

LISTED = Path(__file__).parents[1] / "published.json"

Row = dict[str, Any]
"""These keys are optional:

folders: the class folders in the model's order, where that is not all of them sorted.
    For images in an `.npz`, they are its class numbers.
images_per_class: how many to take from each folder, where not the usual number.
framing: arguments of `Framing`, where the images are not stretched with a bilinear filter.
network: for PyTorch weights, their entry of `networks.NETWORKS`.
"""


class LeftOut(Exception):
    """Why a model does not enter the cache."""


def chosen(patterns: list[str]) -> list[Row]:
    """By name or split. Tuning models come first, and of those the large ones."""
    rows = [
        row
        for row in json.loads(LISTED.read_text())
        if any(fnmatch(row["name"], p) or p == row["split"] for p in patterns)
    ]
    return sorted(rows, key=lambda row: (row["split"] != "tune", row["side"] <= 64))
