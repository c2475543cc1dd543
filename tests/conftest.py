import json
import os
import signal
from pathlib import Path

import pytest

from bdscan.cli import run
from tests.planted import Planted

SAMPLES = Path(__file__).parents[1] / "samples"
ZOO = Path(__file__).parents[2] / "shared" / "zoo"
ROWS = json.loads((ZOO / "manifest.json").read_text()) if ZOO.is_dir() else []

# A shell starts its background jobs with Ctrl-C ignored, and the tests of Ctrl-C would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


def zoo_rows(wanted):
    """Parametrise `row` over the reference zoo's models, or skip where the zoo is absent."""
    rows = [pytest.param(row, id=row["name"]) for row in ROWS if wanted(row["name"])]
    absent = pytest.param(None, marks=pytest.mark.skip(reason="../shared/zoo is absent"))
    return pytest.mark.parametrize("row", rows if ROWS else [absent])


@pytest.fixture(autouse=True)
def _own_cache(tmp_path_factory, monkeypatch):
    """No test reads the user's settings or cache, or another test's."""
    for name in [name for name in os.environ if name.startswith("BDSCAN_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("BDSCAN_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(scope="session")
def planted(tmp_path_factory):
    return Planted(tmp_path_factory.mktemp("planted"))


@pytest.fixture
def bdscan_cli(capsys):
    """Runs a command in this process, and returns its exit code, output and errors."""

    def call(*arguments):
        return run([str(argument) for argument in arguments]), *capsys.readouterr()

    return call
