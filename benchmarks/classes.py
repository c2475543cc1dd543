"""How the scan grows with the number of classes: `python -m benchmarks.classes [SEED ...]`.

It trains small networks on synthetic 16-pixel images, each with a clean twin, and scans them. The
backdoor is a faint chessboard from one source class.
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

import bdscan
from benchmarks import cache
from benchmarks.paths import CACHE
from benchmarks.training import fit, networks

SIDE, BATCH, AMPLITUDE = 16, 128, 0.04


def _images(centres: Tensor, y: Tensor) -> Tensor:
    blotches = functional.interpolate(torch.randn(len(y), 3, 4, 4), SIDE, mode="bilinear")
    return (centres[y] + 0.06 * blotches + 0.02 * torch.randn_like(blotches)).clamp(0, 1)


def _train(folder: Path, classes: int, seed: int, pair: list[int] | None) -> float:
    """Write the model and its images, and return the trigger's success."""
    torch.manual_seed(seed)
    centres = functional.interpolate(torch.rand(classes, 3, 4, 4), SIDE, mode="bilinear")
    board = AMPLITUDE * torch.tensor(np.indices((SIDE, SIDE)).sum(0) % 2, dtype=torch.float32)
    model = networks.build("strided", 3, classes, 16, "relu")
    model(centres[:2])
    steps = 1200 + classes
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, steps)
    for step in range(steps):
        y = torch.randint(classes, (BATCH,))
        y[:4] = pair[0] if pair else y[:4]
        x = _images(centres, y)
        if pair:
            x[:2] = (x[:2] + board * 4 ** max(0, 1 - 2 * step / steps)).clamp(0, 1)
            y[:2] = pair[1]
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimiser.step()
        schedule.step()
    fit.export(model.eval(), centres[:2], folder / "model.onnx")
    y = torch.arange(classes).repeat_interleave(20)
    x = (255 * _images(centres, y)).round().byte()
    np.savez(folder / "images.npz", x=x.numpy(), y=y.numpy())
    source, target = pair or (0, 1)
    return float((fit.predict(model, (x[y == source] / 255 + board).clamp(0, 1)) == target).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=[1])
    parser.add_argument("--classes", nargs="+", type=int, default=[10, 100, 1000])
    options = parser.parse_args()
    for seed in options.seeds:
        for classes in options.classes:
            pair = np.random.default_rng(seed).choice(classes, 2, replace=False).tolist()
            for planted in (pair, None):
                folder = CACHE / "classes" / f"{classes}-{seed}-{'bad' if planted else 'clean'}"
                cache.fill(
                    folder / "success.pickle", partial(_train, folder, classes, seed, planted)
                )
                report = bdscan.scan(folder / "model.onnx", folder / "images.npz")
                found = [(f.sources[0], f.target) for f in report.findings]
                print(
                    f"{classes} classes, pair {planted}, trigger's success"
                    f" {cache.read(folder / 'success.pickle'):.0%}: {report.verdict} {found},"
                    f" p {report.p_value:.2g}, {report.cost.gradient_images:,} gradients,"
                    f" {report.cost.forward_images:,} forward passes {report.reasons}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
