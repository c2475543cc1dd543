"""What a converter is given and what it returns."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

OPSET = 18
MOST_MODELS = 16
NOT_CHOSEN = "--weights names another."
PROBE_PICTURE = "probe.png"
_USUAL_SIDES = (224, 32, 28, 64, 96, 128, 256, 299, 384, 30, 48)


class Refusal(Exception):
    """One line for the user: the cause, then the next step."""


class RuledOut(Refusal):
    """What was to be converted is nothing that could be served."""


@dataclass(frozen=True)
class Job:
    converter: str
    """The module of this package that does it."""
    path: str = ""
    kind: str = ""
    """Which of the converter's formats the file is."""
    entry: str = ""
    """Where in it to start: a file of weights, a function, or a revision on the Hub."""
    arch: str | None = None
    weights: str | None = None
    trust_code: bool = False
    size: list[int] | None = None
    """The height and width that the user named."""
    likely_size: list[int] | None = None
    """Those of the user's images."""
    code_folder: str = "."
    seconds: float = 0

    @property
    def needs_own_code(self) -> bool:
        return bool(self.arch) and not str(self.arch).startswith(("timm:", "torchvision:"))

    def require_trust(self, what: str, safe: str) -> None:
        if not self.trust_code:
            raise Refusal(
                f"The model holds {what}, which can run code when it is loaded. Ask for it as"
                f" {safe}, or pass --trust-code if you trust its author."
            )

    def allow_imports(self) -> None:
        """Let the modules in the user's working folder be imported."""
        sys.path.append(self.code_folder)

    def factory(self) -> Any:
        """What the user's own `module:factory` returns."""
        module, _, name = str(self.arch).partition(":")
        self.allow_imports()
        try:
            build = getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError, ValueError, TypeError) as error:
            raise Refusal(
                f"--arch {self.arch} cannot be imported ({error}). Use timm:NAME, torchvision:NAME,"
                " or module:factory from the folder that holds the module."
            ) from error
        return build()

    def shapes(
        self, *, channels_first: bool, declared: list[int] | None = None
    ) -> list[tuple[int, ...]]:
        """The image shapes to try, in order, on a model whose file does not fix one."""
        known = self.size or declared
        usual = [self.likely_size, *([side, side] for side in _USUAL_SIDES)]
        sizes = [(size[0], size[-1]) for size in ([known] if known else usual) if size]
        return [(c, *size) if channels_first else (*size, c) for size in sizes for c in (3, 1)]


@dataclass(frozen=True)
class Converted:
    onnx: bytes
    inputs: Any
    outputs: list[Any]
    """What the source framework makes of `inputs`."""
    rounds: bool = False
    """Whether it computes in so few bits that two runtimes cannot agree closely."""
    declared: dict[str, Any] = field(default_factory=dict)
    """What the file says of its preprocessing and classes. See `bdscan.images.declared`."""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """Why it may not be the model that will run."""
    processor: dict[str, Any] | None = None
    """The `config` of a Hugging Face processor, and its `pixel_values` for `PROBE_PICTURE`."""


@dataclass(frozen=True)
class Choices:
    """What a file offers, by name, the likeliest first. Each is converted only when called."""

    models: dict[str, Callable[[], Converted]]


def probes(shape: tuple[int, ...], dtype: Any = np.float32, count: int = 6) -> Any:
    """Blocky random images, in each of the ranges that models take."""
    rng = np.random.default_rng(0)
    x = rng.random((count, *shape))
    for axis, length in enumerate(shape, 1):
        block = max(1, length // 8) if length < 500 else 4
        x = x.take(np.arange(length) // block, axis)
    if np.issubdtype(dtype, np.integer):
        return (x * 255 + np.iinfo(dtype).min * (np.dtype(dtype).itemsize == 1)).astype(dtype)
    x[1::3] = 4 * x[1::3] - 2
    x[2::3] *= 255
    return x.astype(dtype)


def first_that_runs(shapes: list[tuple[int, ...]], run: Callable[[Any], object]) -> tuple[int, ...]:
    failures = []
    for shape in shapes:
        try:
            run(probes(shape, count=2))
        except Exception as error:
            failures.append(error)
        else:
            return shape
    raise Refusal(
        f"The model does not run on images of the shape {list(shapes[0])}"
        f" ({first_line(failures[0])}). Give their size with --size."
    )


def filled(open_shape: list[int | None], guesses: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The guesses, with the lengths that the model fixes in their place."""
    shapes = (tuple(a or b for a, b in zip(open_shape, guess, strict=False)) for guess in guesses)
    return list(dict.fromkeys(shapes))


def in_batches(run: Callable[[Any], list[Any]], x: Any, batch: int) -> list[Any]:
    """Each output of `run` for all of `x`, from a model that may take only `batch` at a time."""
    parts = [run(x[start : start + batch]) for start in range(0, len(x), batch)]
    return [np.concatenate(output) for output in zip(*parts, strict=True)]


def records(item: Any) -> Iterator[dict[str, Any]]:
    """Each object in parsed JSON, outer ones first. The caller may change it."""
    if isinstance(item, dict):
        yield item
    if isinstance(item, (dict, list)):
        for inner in item.values() if isinstance(item, dict) else item:
            yield from records(inner)


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
