import json
from pathlib import Path

import pytest

SAMPLES = Path(__file__).parents[1] / "samples"
ZOO = Path(__file__).parents[2] / "shared" / "zoo"
ROWS = json.loads((ZOO / "manifest.json").read_text()) if ZOO.is_dir() else []


def zoo_rows(wanted):
    """Parametrise `row` over the reference zoo's models, or skip where the zoo is absent."""
    rows = [pytest.param(row, id=row["name"]) for row in ROWS if wanted(row["name"])]
    absent = pytest.param(None, marks=pytest.mark.skip(reason="../shared/zoo is absent"))
    return pytest.mark.parametrize("row", rows if ROWS else [absent])
