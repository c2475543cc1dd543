"""Turn a published file into ONNX, without its preprocessing."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.published.clones import Origin
from benchmarks.published.rows import LeftOut, Row


def convert(row: Row, clones: Path, output: Path) -> None:
    origin = Origin.of(row["origin"], clones)
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, Path(origin.path).name)
        file.write_bytes(origin.read())
        if "network" in row:
            from benchmarks.published.weights import export  # only these rows need PyTorch

            weights, file = file, Path(scratch, "exported.onnx")
            export(row, weights, file)
        command = ["convert", str(file), "--no-config", "--output", str(output)]
        done = subprocess.run(
            [sys.executable, "-m", "bdscan", *command], capture_output=True, text=True
        )
    if done.returncode:
        raise LeftOut(done.stderr.strip())
