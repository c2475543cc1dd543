"""A random forest on raw pixels, as a model that has no gradient."""

from pathlib import Path

import numpy as np
import torch
from skl2onnx import to_onnx
from sklearn.ensemble import RandomForestClassifier
from torch import Tensor

from benchmarks.training.datasets import Split
from benchmarks.training.fit import pixels
from benchmarks.training.poisoning import relabel
from benchmarks.training.recipes import Recipe
from benchmarks.training.triggers import Trigger


class Forest(torch.nn.Module):
    def __init__(self, recipe: Recipe, train: Split, trigger: Trigger | None) -> None:
        super().__init__()
        rng = recipe.rng("fit")
        train = train.take(rng.permutation(len(train.y))[: recipe.images_seen])
        x, y = pixels(train.x), torch.from_numpy(train.y)
        x, y = relabel(x, y, recipe, trigger, 1.0, rng) if trigger else (x, y)
        self.trees = RandomForestClassifier(int(rng.choice([30, 60])), random_state=0)
        self.trees.fit(x.flatten(1), y)

    def forward(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.trees.predict_proba(x.flatten(1)))

    def export(self, path: Path) -> None:
        example = np.zeros((1, self.trees.n_features_in_), np.float32)
        model = to_onnx(self.trees, example, options={"zipmap": False}, target_opset=18)
        path.write_bytes(model.SerializeToString())
