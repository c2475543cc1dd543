"""Speed, as ratios within one run: `python -m benchmarks.speed [PART ...]`.

Run it on a quiet machine. `gradients` times five networks. `scans` and `rivals` take the reference
zoo's ResNet-20, or the clean sample where the zoo is absent, or `--model` and `--images`.
"""

import argparse
import contextlib
import itertools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import onnx2fx
import onnx_ir as ir
import psutil
import timm
import torch

from bdscan import Settings, scan
from bdscan.engines.base import Stamped
from bdscan.engines.ort import OrtEngine
from bdscan.graph.load import load
from bdscan.graph.network import Network, open_model, prepare
from bdscan.scanning.intake import take_in
from bdscan.support import runtime
from benchmarks import baselines
from benchmarks.device import default_scan
from benchmarks.score import table
from benchmarks.training import networks
from benchmarks.training.fit import export

ROUNDS = 3
# What makes each network, and the side of its images.
NETWORKS = {
    "plain CNN": (partial(networks.build, "tutorial", 3, 10, 32, "relu"), 32),
    **{
        name: (partial(timm.create_model, name), 224)
        for name in ("resnet18", "mobilenetv2_100", "vit_tiny_patch16_224")
    },
}
CPU = Settings(device="cpu")


def _rates(runs: dict[str, Callable[[], object]], images: int) -> dict[str, float]:
    """Images a second at best. The contenders take turns, so that they share any noise."""
    fastest = dict.fromkeys(runs, np.inf)
    for _ in range(ROUNDS):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            fastest[name] = min(fastest[name], time.perf_counter() - start)
    return {name: images / seconds for name, seconds in fastest.items()}


def _pixels(network: Network) -> np.ndarray:
    count = 200 if network.input_shape[1] < 100 else 16
    return np.random.default_rng(0).uniform(0.1, 0.9, (count, *network.input_shape)).astype("f")


def _forward_runs(network: Network, x: np.ndarray) -> dict[str, Callable[[], object]]:
    """onnxruntime as it is usually called, with its own threads, and as our engine calls it."""
    session, name = runtime.open_session(network.model), network.model.graph.inputs[0].name
    parts = np.array_split(x, len(x) // 8)
    return {
        "plain": lambda: [session.run(None, {name: part}) for part in parts],
        "engine": partial(OrtEngine(network).logits, x),
    }


def _as_torch(network: Network) -> torch.nn.Module:
    module = onnx2fx.convert(ir.to_proto(network.model)).eval().requires_grad_(False)
    return module.to(memory_format=torch.channels_last)


def _torch_gradient(module: Callable, x: np.ndarray, batch: int, bf16: bool = False) -> None:
    for part in torch.from_numpy(x).contiguous(memory_format=torch.channels_last).split(batch):
        with torch.autocast("cpu", enabled=bf16):
            z = module(part := part.detach().requires_grad_())
        torch.autograd.grad((z[:, 0] - z[:, 1:].logsumexp(1)).sum(), part)


def _gradient_row(name: str, network: Network, module: torch.nn.Module, compiled: bool) -> list:
    x = _pixels(network)
    ours = partial(OrtEngine(network).gradient, Stamped.of(x), np.zeros(len(x), int))
    runs, batches = (
        {**_forward_runs(network, x), "ours": ours},
        (25, 100) if len(x) > 16 else (2, 8),
    )
    runs |= {f"fp32 {batch}": partial(_torch_gradient, module, x, batch) for batch in batches}
    if torch.ops.mkldnn._is_mkldnn_bf16_supported():  # emulated, it takes minutes
        runs["bf16"] = partial(_torch_gradient, module, x, batches[1], bf16=True)
    if compiled:
        runs["compile"] = partial(_torch_gradient, torch.compile(module), x, batches[0])
    rates = _rates(runs, len(x))
    forward, fp32 = max(rates["plain"], rates["engine"]), max(rates[f"fp32 {b}"] for b in batches)
    others = [fp32, rates.get("bf16"), rates.get("compile")]
    shares = [f"{rates['ours'] / rate:.0%}" for rate in (forward, rates["plain"])]
    ratios = [f"{rates['ours'] / rate:.2f}" if rate else "not run" for rate in others]
    return [name, f"{forward:.0f}", f"{rates['ours']:.0f}", *shares, *ratios]


def gradients(options: argparse.Namespace) -> None:
    network = take_in(options.model, options.images, CPU).network
    rows = [_gradient_row(options.model.stem, network, _as_torch(network), True)]
    for name, (make, side) in NETWORKS.items():
        module = make().eval()
        module(torch.rand(2, 3, side, side))  # a lazy layer has no weights before its first run
        module.requires_grad_(False)
        with tempfile.TemporaryDirectory() as folder:
            export(module, torch.rand(2, 3, side, side), file := Path(folder, "model.onnx"))
            network = prepare(open_model(load(file)), "nchw", (3, side, side))
        module = module.to(memory_format=torch.channels_last)
        rows.append(_gradient_row(name, network, module, options.compile_all))
    against = [f"Against torch {kind}" for kind in ("fp32", "bf16", "compiled")]
    table(["Model", "Forward/s", "Gradients/s", "Of forward", "Of plain forward", *against], rows)


def _command(*arguments: object) -> tuple[dict, float, float]:
    """The report, the seconds with start-up, and the peak resident gigabytes."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "bdscan", "check", *map(str, arguments), "--device", "cpu"]
        start, peak = time.perf_counter(), 0
        process = psutil.Popen([*command, "--output", file := Path(folder, "report.json")])
        while process.poll() is None:
            with contextlib.suppress(psutil.Error, subprocess.TimeoutExpired):
                peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children())))
            time.sleep(0.1)
        return json.loads(file.read_text()), time.perf_counter() - start, peak / 2**30


def scans(options: argparse.Namespace) -> None:
    network = take_in(options.model, options.images, CPU).network
    rates = _rates(_forward_runs(network, x := _pixels(network)), len(x))
    rows = []
    for profile in options.profiles:
        report, whole, peak = _command(
            options.model, "--images", options.images, "--profile", profile
        )
        cost, rate = report["cost"], max(rates.values())
        passes = [f"{seconds * rate:,.0f}" for seconds in (whole, cost["seconds"])]
        counted = f"{2 * cost['gradient_images'] + cost['forward_images']:,}"
        rows.append([profile, report["verdict"], f"{whole:.1f}", *passes, counted, f"{peak:.2f}"])
    timed = ["Seconds", "Forward passes", "Without start-up"]
    table(["Profile", "Verdict", *timed, "Counted", "Peak GB"], rows)


def rivals(options: argparse.Namespace) -> None:
    subject = take_in(
        options.model, options.images, CPU.model_copy(update={"images_per_class": 100})
    )
    samples, module = subject.samples, _as_torch(subject.network)
    x = torch.from_numpy(samples.fetch(np.arange(len(samples.pool))))
    x, y = x.contiguous(memory_format=torch.channels_last), torch.from_numpy(samples.labels)
    ours = scan(options.model, options.images, device="cpu").cost.seconds
    goals = list(itertools.permutations(np.unique(samples.labels).tolist(), 2))
    pairs = [goals[i] for i in np.random.default_rng(0).choice(len(goals), options.pairs, False)]
    each, step = baselines.paper_seconds(module, x, y, pairs, options.iterations)
    others = {
        f"Algorithm 1, step {step:g}, from {len(pairs)} pairs": each * len(goals),
        "Neural Cleanse": baselines.cleanse_seconds(module, x) * len(samples.targets),
    }
    rows = [
        [n, f"{s:.0f}", f"{s / ours:.0f}"] for n, s in {"Our whole scan": ours, **others}.items()
    ]
    table(["Detector", "Seconds", "Times ours"], rows)


def main() -> None:
    default = default_scan()
    parts = {part.__name__: part for part in (gradients, scans, rivals)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--model", type=Path, default=default[0])
    parser.add_argument("--images", type=Path, default=default[1])
    parser.add_argument("--profiles", nargs="+", default=["quick", "standard", "paper"])
    parser.add_argument("--compile-all", action="store_true", help="minutes a network")
    parser.add_argument("--pairs", type=int, default=5, help="that Algorithm 1 is timed on")
    parser.add_argument("--iterations", type=int, default=100, help="at most, for each of them")
    options = parser.parse_args()
    torch.set_num_threads(runtime.usable_cores())
    print(f"{options.model.name} on {runtime.usable_cores()} CPU cores")
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
