"""bdscan beside mithridatium, on the same models and cores: `python -m benchmarks.rival`.

mithridatium's command reads only ResNet-18 checkpoints and transformers models, and none of the
zoo's. So its defences are called from Python, at their defaults, on each model's translation to
torch with the preprocessing that bdscan found. MMBD, its default, looks at the first five classes
only. FreeEagle needs torchvision's ResNet class. AEVA loads a data set itself, and is left out too.
"""

import argparse
import json
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
import venv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx_ir as ir

from bdscan import Settings
from bdscan.scanning.intake import take_in
from bdscan.support import runtime
from benchmarks import models
from benchmarks.score import table

REQUIREMENT = "mithridatium==0.1.2"
ROOT = Path(__file__).resolve().parents[1]
DEFENCES = ("mmbd", "strip")
# Small published models. Both targets are among the classes that MMBD looks at.
NAMES = ("verazuo_cifar10_t1", "ibau_cifar10_trojan_sq_t2", "mlperf_resnet8", "vnn_resnet2b")


@dataclass(frozen=True)
class Run:
    verdict: str
    seconds: float
    with_start_up: float


def environment(folder: Path) -> Path:
    """The Python of an environment that borrows this one's torch, which is gigabytes."""
    paths = sysconfig.get_paths("venv", vars={"base": str(folder), "platbase": str(folder)})
    python, stamp = Path(paths["scripts"], Path(sys.executable).name), folder / REQUIREMENT
    if not stamp.exists():
        venv.create(folder, clear=True, symlinks=os.name != "nt")
        Path(paths["purelib"], "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        subprocess.run([python, "-m", "pip", "install", "--quiet", REQUIREMENT], check=True)
        stamp.touch()
    return python


def _timed(*command: object) -> tuple[subprocess.CompletedProcess, float]:
    start = time.perf_counter()
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, check=False)
    return done, time.perf_counter() - start


def ours(model: Path, images: Path) -> Run:
    flags = "--images", images, "--device", "cpu", "--format", "json"
    done, whole = _timed(sys.executable, "-m", "bdscan", "check", model, *flags)
    report = json.loads(done.stdout)
    return Run(report["verdict"], (report.get("cost") or {}).get("seconds", whole), whole)


def theirs(python: Path, model: Path, images: Path) -> list[Run]:
    subject, runs = take_in(model, images, Settings(device="cpu")), []
    with tempfile.TemporaryDirectory() as name:
        folder, network = Path(name), subject.network
        ir.save(network.model, folder / "model.onnx")
        np.savez(folder / "images.npz", x=subject.samples.pool, classes=network.classes)
        for defence in DEFENCES:
            done, whole = _timed(python, "-P", ROOT / "benchmarks/rival_child.py", defence, folder)
            if done.returncode:
                print(
                    f"{defence} on {model.name}: {done.stderr.splitlines()[-1:]}", file=sys.stderr
                )
                runs.append(Run("error", whole, whole))
            else:
                runs.append(Run(*json.loads((folder / "result.json").read_text()), whole))
    return runs


def _known() -> dict[str, tuple[Path, Path, str]]:
    """By name: the model, its images and the right verdict."""
    samples = ROOT / "samples"
    known = {v: (samples / f"{v}.onnx", samples / "images.npz", v) for v in ("backdoored", "clean")}
    for model in models.everything():
        known[model.name] = model.path, model.images, "backdoored" if model.pairs else "clean"
    return known


def _seconds(runs: list[Run]) -> str:
    return f"{sum(r.seconds for r in runs):.1f} s ({sum(r.with_start_up for r in runs):.1f})"


def main() -> None:
    known = _known()
    default = [name for name in NAMES if name in known] or ["backdoored", "clean"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=default, help="of the benchmarks' models")
    parser.add_argument("--environment", type=Path, default=ROOT / "build/rival-env")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"no such model: {', '.join(unknown)}")
    python, rows, results = environment(options.environment.resolve()), [], []
    for name in options.names:
        model, images, truth = known[name]
        results.append(runs := [ours(model, images), *theirs(python, model, images)])
        rows.append([name, truth, *(f"{run.verdict}, {_seconds([run])}" for run in runs)])
    totals = []
    for column in zip(*results, strict=True):
        right = sum(run.verdict == row[1] for run, row in zip(column, rows, strict=True))
        totals.append(f"{right} of {len(rows)} right, {_seconds(list(column))}")
    print(f"{REQUIREMENT} on {runtime.usable_cores()} cores. In brackets: with start-up.\n")
    table(["Model", "Truth", "bdscan", *map(str.upper, DEFENCES)], [*rows, ["All", "", *totals]])


if __name__ == "__main__":
    main()
