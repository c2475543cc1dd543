"""What the process that opens a model can reach."""

import json
import os
import socket
import subprocess
import sys

import pytest

from bdscan.support import confinement, files

pytestmark = pytest.mark.skipif(not confinement.status()[0], reason=confinement.status()[1])

# The real command, with a scan that first tries what a model that had taken it over would.
TRYING = """
import json, os, socket, sys
from pathlib import Path
import bdscan.scanning.scan as scanning
from bdscan.cli import main
from bdscan.support import files

port, shared, scan = int(sys.argv.pop()), files.cache_folder(), scanning.scan
earlier = socket.create_connection(("127.0.0.1", port))
tries = {
    "read the model": lambda: Path(sys.argv[2]).read_bytes(),
    "write its cache": lambda: (files.cache_folder() / "marker").touch(),
    "read another file": lambda: Path("other.txt").read_bytes(),
    "write elsewhere": lambda: Path("marker").touch(),
    "write the shared cache": lambda: (shared / "marker").touch(),
    "connect": lambda: socket.create_connection(("127.0.0.1", port)),
    "use an open connection": lambda: earlier.send(b"x"),
    "see a token": lambda: os.environ["OUR_TOKEN"],
}

def works(action):
    try:
        action()
    except (OSError, KeyError):
        return False
    return True

def trying(*arguments, **named):
    notes = [name for name, action in tries.items() if works(action)]
    return scan(*arguments, **named).model_copy(update={"notes": notes})

scanning.scan = trying
main()
"""


@pytest.mark.parametrize("confined", [True, False])
def test_a_scan_reaches_only_its_inputs_and_its_own_cache(planted, tmp_path, confined):
    (tmp_path / "other.txt").write_text("not the scan's")
    flags = "--images", planted.images, "--images-per-class", "1", "--output", "r.json"
    environment = os.environ | {"OUR_TOKEN": "x", confinement.SWITCH: str(int(not confined))}
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
        command = [sys.executable, "-c", TRYING, "check", planted.clean, *flags, port]
        assert subprocess.run(command, cwd=tmp_path, env=environment).returncode == 3
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["confinement"]["confined"] == confined
    assert report["notes"][:2] == ["read the model", "write its cache"]
    assert len(report["notes"]) == (2 if confined else 7)  # an open connection is always cut
    assert len(list(files.cache_folder().glob("models/*/marker"))) == 1


def test_repair_guard_and_convert_work_behind_the_wall(bdscan_cli, planted, tmp_path):
    scan = planted.backdoored, "--images", planted.images, "--profile", "quick"
    bdscan_cli("check", *scan, "--output", tmp_path / "r.json")

    def run(*arguments):
        command = [sys.executable, "-m", "bdscan", *arguments]
        return subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE).stdout

    told = run("repair", *scan, "--report", "r.json", "--output", "a.onnx", "--format", "json")
    assert json.loads(told)["rescan"]["confinement"]["confined"]
    told = json.loads(
        run("guard", "r.json", planted.images, "--false-alarms", "0.1", "--format", "json")
    )
    assert (told["confinement"]["confined"], len(told["images"])) == (True, len(planted.x))
    run("convert", "a.onnx", "--output", "b.onnx")
    assert (tmp_path / "b.onnx").stat().st_size


def test_a_kernel_without_landlock_is_named_and_nothing_is_wrapped(monkeypatch, tmp_path):
    monkeypatch.setattr("landlockpy.abi_version", lambda: 0)
    confined, detail = confinement.confine([], tmp_path)
    assert (confined, "no Landlock" in detail) == (False, True)
    assert confinement.wrapped(["python"], [], tmp_path) == ["python"]
