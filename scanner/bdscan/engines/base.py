"""What a search may ask of a model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from bdscan.support.arrays import Bytes, Floats, Ints


def margins(logits: Floats, targets: Ints) -> Floats:
    """`z_t - logsumexp(other logits)`: positive once the target has half the posterior."""
    column = np.broadcast_to(targets, logits.shape[:-1])[..., None]
    rivals = logits.copy()
    np.put_along_axis(rivals, column, -np.inf, -1)
    top = rivals.max(-1)
    spread = np.log(np.exp(rivals - top[..., None]).sum(-1))
    return np.asarray(np.take_along_axis(logits, column, -1)[..., 0] - top - spread)


def all_margins(logits: Floats) -> Floats:
    """The margin of every class."""
    top = logits.argmax(-1)
    weights = np.exp(logits - logits.max(-1, keepdims=True))
    # For the leader this difference would lose its digits, and is replaced below.
    rivals = np.maximum(weights.sum(-1, keepdims=True) - weights, 1e-30)
    result: Floats = logits - logits.max(-1, keepdims=True) - np.log(rivals)
    np.put_along_axis(result, top[..., None], margins(logits, top)[..., None], -1)
    return result


def unpacked(stored: Floats | Bytes) -> Floats:
    """Pools keep pixels as bytes."""
    return stored / np.float32(255) if stored.dtype == np.uint8 else stored


@dataclass(frozen=True)
class Stamped:
    """`pool[index] * (1 - mask) + add`: for each goal, one stamp on a few images.

    The pool is the same array in every step of a scan, so an engine can keep it on its device.
    """

    pool: Floats | Bytes
    index: Ints
    """[goals, images]."""
    add: Floats
    mask: Floats | None = None

    @classmethod
    def of(cls, x: Floats) -> "Stamped":
        """Any inputs, each its own goal."""
        return cls(np.zeros_like(x[:1], np.uint8), np.zeros((len(x), 1), np.int64), x)

    def values(self) -> Floats:
        """[goals * images, ...], not yet clipped."""
        x = unpacked(self.pool[self.index])
        x = x if self.mask is None else x * (1 - self.mask[:, None])
        return np.reshape(x + self.add[:, None], (-1, *self.add.shape[1:]))


@dataclass(frozen=True)
class GoalGradient:
    """The margin's gradient `g` at each stamped image `x`, summed over a goal's images."""

    logits: Floats
    """[goals, images, classes]."""
    by_add: Floats
    """[goals, ...]: the sum of `w * g`."""
    by_keep: Floats | None
    """[goals, 1, ...]: the sum of `w * g * x` over the channels too, where there is a mask."""


@dataclass
class Cost:
    """Images run so far. Engines that are cut from one another share one count."""

    forward_images: int = 0
    gradient_images: int = 0
    not_finite: int = 0
    """Runs that gave NaN or infinity."""
    recalled: tuple[int, int] = (0, 0)
    """The forward and gradient images among them that an earlier run of the scan computed."""
    watcher: Callable[[], None] | None = field(default=None, repr=False)

    def count(self, results: list[Floats], forward: int = 0, gradient: int = 0) -> list[Floats]:
        self.not_finite += not all(np.isfinite(result).all() for result in results)
        self.forward_images += forward
        self.gradient_images += gradient
        self.tell_watcher()
        return results

    def tell_watcher(self) -> None:
        if self.watcher:
            self.watcher()

    def recall(self, forward: int, gradient: int, not_finite: int) -> None:
        self.recalled = self.recalled[0] + forward, self.recalled[1] + gradient
        self.forward_images += forward
        self.gradient_images += gradient
        self.not_finite += not_finite


@dataclass(frozen=True)
class Cut:
    """A model in two halves."""

    layer: str
    front: Callable[[Floats], Floats]
    back: "Engine"


class Features(NamedTuple):
    """Each is [images, values]."""

    logits: Floats
    middle: Floats
    last: Floats
    """The last hidden layer."""
    early_channels: Floats
    middle_channels: Floats
    """The mean and the peak of each channel of a layer."""


class Engine(Protocol):
    name: str
    device: str
    classes: int
    cost: Cost
    differentiates: bool
    bounded: bool
    """Whether inputs are pixels, which a perturbation must leave in 0..1."""

    def logits(self, x: Floats) -> Floats:
        """On the float view, where the model is quantised."""

    def real_logits(self, x: Floats) -> Floats:
        """On the model as it is deployed."""

    def features(self, x: Floats) -> Features: ...

    def gradient(self, stamped: Stamped, targets: Ints) -> tuple[Floats, Floats]:
        """Each stamped image's logits, and the gradient of the margin of its goal's target."""

    def goal_gradient(self, stamped: Stamped, targets: Ints, *, resisting: bool) -> GoalGradient:
        """Each image's weight `w` is 1, or with `resisting` `sigmoid(-min(margin, 30))`."""

    def cut(self, layer: str | None) -> Cut | None:
        """Cut at `layer`, or at an early layer. None if the model has no inner layer."""
