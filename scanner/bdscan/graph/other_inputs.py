"""Give a value to each input that is not the image."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from bdscan.errors import ScanError
from bdscan.graph import edit

# What serving gives to the switches that training leaves behind.
_WHEN_SERVED = {
    r"keep_?(prob|rate|ratio)|p_?keep|(^|[/_])keep(\d*|:0)$": 1,
    r"is_?(test|eval|inference)|^(testing|inference|deterministic)(:0)?$": 1,
    r"(^|[/_]|is)train(ing)?($|[/_:])|learning_?phase": 0,
    r"drop(out)?_?(rate|prob|ratio)": 0,
}
_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_EXAMPLE = "Write --input-values NAME=VALUE, such as keep_prob=1."


@dataclass
class Fixed:
    values: dict[str, NDArray[Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


def _names(values: Sequence[ir.Value]) -> str:
    return ", ".join(repr(value.name) for value in values)


def _parsed(given: Sequence[str], inputs: Sequence[ir.Value]) -> dict[ir.Value, list[float]]:
    """Settings split lists at commas, so an item with no name goes on with the vector before it."""
    by_name = {str(value.name).removesuffix(":0"): value for value in inputs}
    by_name |= {str(value.name): value for value in inputs}
    numbers: dict[ir.Value, list[float]] = {}
    for item in given:
        name, named, text = item.rpartition("=")
        if named and (name := name.strip()) not in by_name:
            raise ScanError(f"The model has no input {name!r}. Its inputs: {_names(inputs)}.")
        if named and by_name[name] in numbers:
            raise ScanError(f"--input-values names {name!r} twice. Give it one value.")
        if named:
            numbers[by_name[name]] = []
        words = text.lower().strip("[]() ").split()
        try:
            found = [_WORDS[word] if word in _WORDS else float(word) for word in words]
        except ValueError:
            found = []
        if not (numbers and found and all(map(math.isfinite, found))):
            raise ScanError(f"--input-values cannot be {item!r}. {_EXAMPLE}")
        numbers[next(reversed(numbers))] += found
    return numbers


def lengths_of(value: ir.Value) -> list[int | None]:
    return [dim if isinstance(dim, int) and dim > 0 else None for dim in value.shape or []]


def _array(value: ir.Value, numbers: list[float]) -> NDArray[Any]:
    """With 1 for each open length, along which it is repeated."""
    shape = [length or 1 for length in lengths_of(value)]
    if value.dtype in (None, ir.DataType.STRING):
        raise ScanError(f"The input {value.name!r} takes no numbers. Export the model without it.")
    if len(numbers) not in (1, math.prod(shape), math.prod(shape[1:])):
        raise ScanError(
            f"The input {value.name!r} has the shape {value.shape}, and --input-values gives it"
            f" {len(numbers)} numbers. Give one, or one for each place."
        )
    assert value.dtype is not None
    array = np.resize(np.array(numbers), shape).astype(value.dtype.numpy())
    if array.dtype.kind in "iub" and (array.ravel()[: len(numbers)] != numbers).any():
        raise ScanError(
            f"The input {value.name!r} is of type {array.dtype}, which cannot hold"
            f" {', '.join(f'{number:g}' for number in numbers)}. Correct --input-values."
        )
    return array


def _default(value: ir.Value, fixed: Fixed) -> list[float] | None:
    if not edit.is_scalar(value):
        return None
    name, flag = str(value.name), value.dtype == ir.DataType.BOOL
    for pattern, number in _WHEN_SERVED.items():
        if re.search(pattern, name.lower()):
            shown = str(bool(number)).lower() if flag else number
            fixed.notes.append(
                f"The input {name!r} was set to {shown}, as when a model is served. Change that"
                " with --input-values."
            )
            return [number]
    if flag:
        fixed.doubts.append(
            f"The scores depend on the switch {name!r}, and only false was scanned. Say how it is"
            f" served with --input-values {name}=false, or =true."
        )
    return [0] if flag else None


def _stand_in(graph: ir.Graph, value: ir.Value, array: NDArray[Any], image: ir.Value) -> None:
    emit, lengths = edit.at_start(graph), lengths_of(value)
    fixed = emit.constant(array)
    if None in lengths:
        # A length of the image where it has that axis: the batch, or a text's tokens for its mask.
        whole = emit("Concat", emit("Shape", image), [1] * len(lengths), axis=0)
        parts = [[n] if n else emit("Gather", whole, [i]) for i, n in enumerate(lengths)]
        fixed = emit("Expand", fixed, emit("Concat", *parts, axis=0))
    edit.replace(value, fixed)


def _image_like(value: ir.Value) -> tuple[int, int]:
    """The image has the most axes, and then the most values."""
    lengths = lengths_of(value)
    return 4 if value.shape is None else len(lengths), math.prod(n or 1 for n in lengths)


def keep_image_input(model: ir.Model, name: str | None, given: Sequence[str]) -> Fixed:
    """Leave the graph with one input. Call it once the logits are the only output."""
    inputs, fixed = model.graph.inputs, Fixed()
    numbers, needed = _parsed(given, list(inputs)), [value for value in inputs if value.uses()]
    if name is not None and name not in [value.name for value in needed]:
        raise ScanError(f"The scores do not depend on an input {name!r}. Use {_names(needed)}.")
    for value in needed:
        if value not in numbers and value.name != name and (usual := _default(value, fixed)):
            numbers[value] = usual
    free = [value for value in needed if value not in numbers]
    if not free or (name is not None and name not in [value.name for value in free]):
        raise ScanError(
            f"No input is left for the image: the scores depend on {_names(needed) or 'none'}."
            + (" Leave it out of --input-values." if given else " Name the scores with --logits.")
        )
    image = max(free, key=lambda value: (value.name == name, *_image_like(value)))
    if missing := [value for value in free if value is not image]:
        raise ScanError(
            f"Besides {image.name!r}, the scores depend on {_names(missing)}. Give what is fed when"
            f" the model is served, as in --input-values {missing[0].name}=1, or name scores that"
            " depend on the image alone with --logits."
        )
    for value in needed:
        if value is not image:
            fixed.values[str(value.name)] = array = _array(value, numbers[value])
            _stand_in(model.graph, value, array, image)
    inputs.clear()
    inputs.append(image)
    return fixed
