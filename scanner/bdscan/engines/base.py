"""What a search may ask of a model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from bdscan.arrays import Floats, Ints


@dataclass
class Cost:
    """Images run so far. Engines that are cut from one another share one count."""

    forward_images: int = 0
    gradient_images: int = 0
    not_finite: int = 0
    """Runs that gave NaN or infinity."""
    watcher: Callable[[], None] | None = field(default=None, repr=False)

    def count(self, results: list[Floats], forward: int = 0, gradient: int = 0) -> list[Floats]:
        self.not_finite += not all(np.isfinite(result).all() for result in results)
        self.forward_images += forward
        self.gradient_images += gradient
        if self.watcher:
            self.watcher()
        return results


@dataclass(frozen=True)
class Cut:
    """A model in two halves."""

    layer: str
    front: Callable[[Floats], Floats]
    back: "Engine"


class Engine(Protocol):
    name: str
    device: str
    classes: int
    cost: Cost
    bounded: bool
    """Whether inputs are pixels, which a perturbation must leave in 0..1."""

    def logits(self, x: Floats) -> Floats:
        """On the float view, where the model is quantised."""

    def real_logits(self, x: Floats) -> Floats:
        """On the model as it is deployed."""

    def features(self, x: Floats) -> list[Floats]:
        """The logits, then a middle layer and the last hidden layer, each [images, values]."""

    def gradient(self, x: Floats, perturbation: Floats, targets: Ints) -> tuple[Floats, Floats]:
        """The logits at `x + perturbation`, and there the gradient of each image's margin."""

    def cut(self, layer: str | None) -> Cut | None:
        """Cut at `layer`, or at an early layer. None if the model has no inner layer."""
