"""Speed, as ratios within one run: `python -m benchmarks.speed [MODEL IMAGES]`.

Run it on a quiet machine. The default model is the reference zoo's ResNet-20, or the clean
sample where the zoo is absent.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import onnx2fx
import onnx_ir as ir
import torch

from bdscan import Settings, runtime, scan
from bdscan.engines.base import Stamped
from bdscan.scanning.intake import take_in
from benchmarks.models import ZOO

IMAGES, ROUNDS = 200, 5


def _torch_gradient(module: torch.nn.Module, x: torch.Tensor, batch: int) -> np.ndarray:
    """The gradient of class 0's margin."""
    parts = []
    for part in x.split(batch):
        z = module(part := part.detach().requires_grad_())
        parts += torch.autograd.grad((z[:, 0] - z[:, 1:].logsumexp(1)).sum(), part)
    return torch.cat(parts).numpy()


def _rates(runs: dict[str, Callable[[], object]]) -> dict[str, float]:
    """Images a second at best. The contenders take turns, so that they share any noise."""
    fastest = dict.fromkeys(runs, np.inf)
    for _ in range(ROUNDS):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            fastest[name] = min(fastest[name], time.perf_counter() - start)
    return {name: IMAGES / seconds for name, seconds in fastest.items()}


def gradients(model: Path, images: Path) -> float:
    """Print the rates, and return that of the forward pass."""
    subject = take_in(model, images, Settings(device="cpu"))
    engine = subject.engine
    x = subject.samples.fetch(np.arange(IMAGES) % len(subject.samples.logits)) * 0.98 + 0.01
    ours = partial(engine.gradient, Stamped.of(x), np.zeros(IMAGES, int))
    runs = {"forward": partial(engine.logits, x), "gradient": ours}
    for layout in (torch.contiguous_format, torch.channels_last):
        module = onnx2fx.convert(ir.to_proto(engine.network.model)).eval().requires_grad_(False)
        module, pixels = module.to(memory_format=layout), torch.from_numpy(x)
        pixels = pixels.contiguous(memory_format=layout)
        for batch in (8, 25, 100):
            runs[f"{layout}, batch {batch}"] = partial(_torch_gradient, module, pixels, batch)
    reference = _torch_gradient(module, pixels, 25)
    error = np.linalg.norm(ours()[1] - reference) / np.linalg.norm(reference)

    rates = _rates(runs)
    forward, gradient = rates.pop("forward"), rates.pop("gradient")
    best = max(rates, key=rates.get)
    print(f"forward pass      {forward:7.0f} images/s")
    print(f"our gradient      {gradient:7.0f} images/s, {gradient / forward:.0%} of forward")
    print(f"torch fp32        {rates[best]:7.0f} images/s at its best ({best})")
    print(f"ours / torch      {gradient / rates[best]:7.2f}; they differ by {error:.1e}")
    return forward


def scans(model: Path, images: Path, forward_rate: float) -> None:
    for profile in ("paper", "quick", "standard"):
        report = scan(model, images, profile=profile, device="cpu")
        cost, pairs = report.cost, report.model.classes * (report.model.classes - 1)
        each = (cost.gradient_images + cost.forward_images / 2) / pairs
        print(
            f"{profile:<9} {report.verdict:<11} {cost.seconds:5.1f} s,"
            f" {cost.seconds * forward_rate:7,.0f} forward passes' worth,"
            f" {each:.0f} image gradients a pair (a forward pass counts half)"
        )


def main() -> None:
    default = [ZOO / "models/akamaster_resnet20.onnx", ZOO.parent / "images/cifar10.npz"]
    if not ZOO.is_dir():
        default = [Path("samples/clean.onnx"), Path("samples/images.npz")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", type=Path, default=default[0])
    parser.add_argument("images", nargs="?", type=Path, default=default[1])
    options = parser.parse_args()
    torch.set_num_threads(runtime.usable_cores())
    print(f"{options.model.name} on {runtime.usable_cores()} CPU cores")
    scans(options.model, options.images, gradients(options.model, options.images))


if __name__ == "__main__":
    main()
