"""How a rewritten graph's input and logits relate to the inputs and outputs of its file."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from bdscan.graph.outputs import Head
from bdscan.support.arrays import Floats

Encoder = Callable[[Floats], NDArray[Any]]
_KEY = "bdscan.interface"


@dataclass(frozen=True)
class Interface:
    input: str
    batch: int | None
    """The batch size that the file declares, if it fixes one."""
    batched: bool
    """Whether the file's input has a batch axis at all."""
    output: str
    heads: tuple[Head, ...]
    """The outputs that present the logits."""
    values: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """Of the other inputs on which the logits depend."""
    given: tuple[str, ...] = ()
    """Those of them that the user gave, as NAME=VALUE."""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    encode: Encoder = np.asarray
    """From a batch of the graph's input to a batch of the file's, but for its type."""
    floor: float | None = None
    """Where the scores are probabilities: the logits are the logarithm of them plus this."""

    def after(self, step: Encoder) -> "Interface":
        """For a graph that begins with one more step."""
        return replace(self, encode=lambda x: self.encode(step(x)))

    def attach(self, opened: ir.Model) -> None:
        opened.meta[_KEY] = self

    @staticmethod
    def of(opened: ir.Model) -> "Interface":
        interface: Interface = opened.meta[_KEY]
        return interface
