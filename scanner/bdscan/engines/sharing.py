"""Run several searches on one engine."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from bdscan.engines.base import Engine

T = TypeVar("T")


def run_together(engine: Engine, searches: Sequence[Callable[[Engine], T]]) -> list[T]:
    """Each search uses only the engine that it is given, and none depends on another."""
    return [search(engine) for search in searches]
