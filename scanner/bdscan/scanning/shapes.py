"""Find the size, channels and layout of the images that a model takes."""

from collections.abc import Iterable, Iterator

import onnx_ir as ir

from bdscan.errors import ScanError
from bdscan.graph.image_input import Geometry, geometries
from bdscan.graph.network import Network, prepare
from bdscan.images.declared import Declared
from bdscan.images.read import USUAL_SIDE, likely_side
from bdscan.images.source import Source
from bdscan.settings import Layout, Settings
from bdscan.support import limits

Shape = tuple[int, int, int]
"""Channels, height and width."""


def _check_fixed(geometry: Geometry, size: tuple[int, ...] | None) -> None:
    fixed = geometry.height, geometry.width
    if size and any(
        have not in (None, want) for have, want in zip(fixed, (size[0], size[-1]), strict=True)
    ):
        raise ScanError(f"The model takes {fixed[0]}x{fixed[1]} images only. Leave out --size.")
    if max(side or 0 for side in fixed) > limits.IMAGE_SIDE:
        raise ScanError(
            f"The model takes {fixed[0]}x{fixed[1]} images, and the limit is {limits.IMAGE_SIDE}"
            " a side. Export it for smaller ones."
        )


def _guesses(source: Source, declared: Declared, settings: Settings) -> Iterator[Shape]:
    """For the lengths that the model leaves open: the flag, the delivery's word, the images."""
    side = likely_side(source)
    sizes = [settings.size] if settings.size else [declared.size, (side,), (USUAL_SIDE,)]
    in_colour = len(declared.mean) == 3 or source.first().mode not in ("1", "L", "LA", "I;16")
    likely = declared.channels or (3 if in_colour else 1)
    for size in filter(None, sizes):
        for channels in (likely, 4 - likely):
            yield channels, size[0], size[-1]


def networks_for(
    opened: ir.Model, source: Source, declared: Declared, settings: Settings
) -> tuple[Shape, dict[Layout, Network]]:
    return first_that_runs(opened, _guesses(source, declared, settings), settings)


def first_that_runs(
    opened: ir.Model, guesses: Iterable[Shape], settings: Settings
) -> tuple[Shape, dict[Layout, Network]]:
    """The first shape that runs, with one network for each layout that accepts it."""
    readings = geometries(opened, settings.layout)
    failures: dict[tuple[Layout, Shape], ScanError] = {}
    for channels, height, width in guesses:
        networks: dict[Layout, Network] = {}
        kept = None
        for own in readings:
            _check_fixed(own, settings.size)
            shape = own.channels or channels, own.height or height, own.width or width
            if kept in (None, shape) and (own.layout, shape) not in failures:
                try:
                    networks[own.layout], kept = prepare(opened, own.layout, shape), shape
                except ScanError as error:
                    failures[own.layout, shape] = error
        if kept:
            return kept, networks
    raise next(iter(failures.values()))
