"""Run one defence of mithridatium, in its own environment: `rival_child.py DEFENCE FOLDER`."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import onnx
import onnx2fx
import torch
from mithridatium.defenses.mmbd import run_mmbd
from mithridatium.defenses.strip import strip_scores
from mithridatium.utils import get_preprocess_config


class Adapter(torch.nn.Module):
    """A model on pixels, for defences that hand it three normalised channels."""

    def __init__(self, path: Path, channels: int, classes: int, config) -> None:
        super().__init__()
        module = onnx2fx.convert(onnx.load(path)).requires_grad_(False)
        self.module = module.to(memory_format=torch.channels_last)
        self.grey, self.num_classes = channels == 1, classes
        self.mean, self.std = torch.tensor([config.get_mean(), config.get_std()])[..., None, None]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = x * self.std + self.mean
        return self.module(x.mean(1, keepdim=True) if self.grey else x)


def main(defence: str, folder: Path) -> None:
    torch.manual_seed(0)
    given, config = np.load(folder / "images.npz"), get_preprocess_config("cifar10")
    x = torch.from_numpy(given["x"]) / 255
    config.input_size = (3, *x.shape[2:])
    model = Adapter(folder / "model.onnx", x.shape[1], int(given["classes"]), config)
    start = time.perf_counter()
    if defence == "mmbd":
        results = run_mmbd(model, config, "cpu")
    else:
        batches = [((x - model.mean) / model.std, None)]
        results = strip_scores(model, config, device="cpu", test_loader=batches)
    verdict = results["verdict"].split()[-1]
    (folder / "result.json").write_text(json.dumps([verdict, time.perf_counter() - start]))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
