"""Real models from the Hugging Face hub, against their own frameworks: `python -m benchmarks.hub`.

It converts each from `hf://` and reads ImageNet photographs, one a class, with no flags.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import timm
import torch
import transformers
from PIL import Image

from bdscan import Settings
from bdscan.detectors import graph
from bdscan.engines.base import Stamped
from bdscan.scanning.intake import take_in
from bdscan.scanning.proof import proven
from bdscan.scanning.verdict import Outcome
from benchmarks.paths import SHARED
from benchmarks.score import table

NAMES = ("timm/resnet18.a1_in1k", "microsoft/resnet-50", "google/vit-base-patch16-224")


def _source(name: str):
    """The framework's own model and preprocessing."""
    if name.startswith("timm/"):
        model = timm.create_model(f"hf_hub:{name}", pretrained=True).eval()
        return model, timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    model = transformers.AutoModelForImageClassification.from_pretrained(name).eval()
    processor = transformers.AutoImageProcessor.from_pretrained(name)
    return lambda x: model(x).logits, lambda p: processor(p, return_tensors="pt").pixel_values[0]


def _row(name: str, photographs: dict[int, Path], folder: Path) -> list[str]:
    subject, (model, transform) = take_in(f"hf://{name}", folder, Settings()), _source(name)
    with torch.no_grad():
        inputs = {y: transform(Image.open(file).convert("RGB")) for y, file in photographs.items()}
        theirs = np.mean([model(x[None]).argmax() == y for y, x in inputs.items()])
    x = subject.samples.fetch(np.arange(2)) * 0.98 + 0.01
    ours = subject.engine.gradient(Stamped.of(x), np.zeros(2, int))[1]
    scale, shift = map(torch.from_numpy, subject.chosen.candidate.preprocessing.affine(3))
    z = (
        model((pixels := torch.from_numpy(x).requires_grad_()) * scale + shift)
        * subject.samples.scale
    )
    [exact] = torch.autograd.grad((z[:, 0] - z[:, 1:].logsumexp(1)).sum(), pixels)
    error = np.linalg.norm(ours - exact.numpy()) / float(exact.norm())
    wiring = graph.inspect([subject.network], subject.samples, subject.engine.cost)
    alarms = str(len(wiring.found) + len(wiring.doubts))
    doubts = proven(subject, Settings(), Outcome()).doubts
    return [
        name,
        f"{subject.accuracy:.1%}",
        f"{theirs:.1%}",
        subject.engine.name,
        f"{error:.0e}",
        alarms,
        " ".join(doubts) or "holds",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, default=10, help="take every n-th photograph")
    parser.add_argument("names", nargs="*", default=NAMES, help="of models on the Hub")
    options = parser.parse_args()
    every = options.every
    photographs = dict(list(enumerate(sorted((SHARED / "images/imagenet").glob("n*"))))[::every])
    with tempfile.TemporaryDirectory() as folder:
        for label, file in photographs.items():
            Path(folder, str(label)).mkdir()
            Path(folder, str(label), file.name).symlink_to(file.resolve())
        rows = []
        for name in options.names:
            rows.append(_row(name, photographs, Path(folder)))
            print(*rows[-1], sep=" | ", flush=True)
    heading = [
        "Model",
        "Our accuracy",
        "The framework's",
        "Engine",
        "Gradient error",
        "Graph alarms",
        "Proof against the file",
    ]
    table(heading, rows)


if __name__ == "__main__":
    main()
