"""Progress, the time left and the time limit of one scan."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bdscan.detectors.base import GRADIENT
from bdscan.engines.base import Cost

Progress = Callable[[str, float], None]
"""Told the stage, and the share of the work that is done."""

_log = logging.getLogger("bdscan")


class OutOfTime(BaseException):
    """Like Ctrl-C, it must pass through every handler of bad input."""


def spoken(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


class Clock:
    """Work is counted in forward passes."""

    def __init__(self, limit: float | None = None, progress: Progress | None = None) -> None:
        self.cost = Cost(watcher=self._tick)
        self.stage = "Reading the inputs"
        self._start, self._limit, self._progress = time.monotonic(), limit, progress
        self._caller = threading.current_thread()
        self._total, self._share = 0.0, 0.0
        self._first: tuple[float, float] | None = None
        self._announce_at: float | None = None

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def _done(self) -> float:
        return self.cost.forward_images + GRADIENT * self.cost.gradient_images

    @property
    def _computed(self) -> float:
        return self._done - self.cost.recalled[0] - GRADIENT * self.cost.recalled[1]

    @property
    def share(self) -> float:
        return self._share

    def expect(self, forwards: float) -> None:
        """Set the work that is still to come."""
        self._total = self._done + forwards

    def start_searching(self) -> None:
        """The rate is measured afresh, and announced once it is known."""
        self._first, self._announce_at = None, self.elapsed + 1

    def left(self) -> float | None:
        """Seconds, at the rate so far."""
        if self._first is None or not self._total or self._computed <= self._first[1]:
            return None
        rate = (self._computed - self._first[1]) / (self.elapsed - self._first[0])
        return max(self._total - self._done, 0.01 * self._total) / rate

    def announce(self, stage: str) -> None:
        self.stage = stage

    @contextmanager
    def unlimited(self) -> Iterator[None]:
        """For the short steps without which nothing would be known."""
        limit, self._limit = self._limit, None
        try:
            yield
        finally:
            self._limit = limit

    def _tick(self) -> None:
        self._first = self._first or (self.elapsed, self._computed)
        if self._total:
            self._share = max(self._share, min(0.99, self._done / self._total))
        # Searches have threads of their own, which a caller's window or database may not allow.
        if self._progress and threading.current_thread() is self._caller:
            self._progress(self.stage, self._share)
        due = self._announce_at is not None and self.elapsed > self._announce_at
        if due and (left := self.left()):
            self._announce_at = None
            _log.info("Expected time: about %s.", spoken(self.elapsed + left))
        if self._limit is not None and self.elapsed > self._limit:
            raise OutOfTime
