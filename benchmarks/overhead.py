"""What an audit costs beside its scans: `python -m benchmarks.overhead [FLAG ...]`.

It audits 100 and then 1,000 tiny models with one image a class, so that each is loaded and run but
never searched. Flags such as `--scheduler ADDRESS` go to `bdscan audit`.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper

from benchmarks.score import table

SIDE, CLASSES = 4, 3


def _save(path: Path, rng: np.random.Generator) -> None:
    weights = numpy_helper.from_array(rng.normal(size=(SIDE**2, CLASSES)).astype("f"), "w")
    x = helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, ["N", SIDE**2])
    y = helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, ["N", CLASSES])
    graph = helper.make_graph(
        [helper.make_node("MatMul", ["x", "w"], ["y"])], "g", [x], [y], [weights]
    )
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)]), path)


def _row(count: int, folder: Path) -> list[str]:
    rng = np.random.default_rng(0)
    for number in range(count):
        _save(folder / f"{number}.onnx", rng)
    np.savez(images := folder / "images.npz", x=rng.random((CLASSES, SIDE, SIDE)))
    command = [sys.executable, "-m", "bdscan", "audit", folder / "*.onnx", "--images", images]
    command += ["--pixel-max", "1", "--output", folder / "audit", *sys.argv[1:]]
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        subprocess.run(command, stdout=subprocess.DEVNULL)
        seconds.append(time.perf_counter() - start)
    reports = json.loads((folder / "audit/summary.json").read_text())["models"]
    assert [report["verdict"] for report in reports] == ["inconclusive"] * count
    return [f"{count:,}", *(f"{1000 * total / count:.0f}" for total in seconds)]


def main() -> None:
    rows = []
    for count in (100, 1000):
        with tempfile.TemporaryDirectory() as folder:
            rows.append(_row(count, Path(folder)))
    table(["Models", "ms a model", "ms a model, cached"], rows)


if __name__ == "__main__":
    main()
