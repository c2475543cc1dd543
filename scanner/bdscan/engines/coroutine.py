"""A search that pauses at each call of the engine, so that its caller decides when it is answered.

Searches are plain functions, so each has a thread. Only one runs at a time, while its caller
waits, so they need no locks.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from queue import SimpleQueue
from typing import Generic, TypeVar

from bdscan.engines.base import Cost, Cut, Engine
from bdscan.engines.calls import Call, CallingEngine
from bdscan.support.arrays import Floats

T = TypeVar("T")
Answers = list[list[Floats]]
Request = tuple[CallingEngine, Sequence[Call]]


class _Share(Cost):
    """One search's part of a cost."""

    def __init__(self, whole: Cost) -> None:
        super().__init__()
        self._whole = whole

    def count(self, results: list[Floats], forward: int = 0, gradient: int = 0) -> list[Floats]:
        return self._whole.count(super().count(results, forward, gradient), forward, gradient)

    def recall(self, forward: int, gradient: int, not_finite: int) -> None:
        super().recall(forward, gradient, not_finite)
        self._whole.recall(forward, gradient, not_finite)


class _Seat(CallingEngine):
    """The engine as one search sees it."""

    def __init__(self, engine: CallingEngine, ask: Callable[[Request], Answers], cost: Cost):
        self._engine, self._ask, self.cost = engine, ask, cost
        self.device, self.classes, self.bounded = engine.device, engine.classes, engine.bounded
        self.name, self.differentiates = engine.name, engine.differentiates

    def answer(self, calls: Sequence[Call]) -> Answers:
        try:
            return self._ask((self._engine, calls))
        finally:
            self.name, self.differentiates = self._engine.name, self._engine.differentiates

    def cut(self, layer: str | None) -> Cut | None:
        if (cut := self._engine.cut(layer)) is None:
            return None
        assert isinstance(cut.back, CallingEngine)
        return replace(cut, back=_Seat(cut.back, self._ask, self.cost))


class Coroutine(Generic[T]):
    result: T

    def __init__(self, engine: CallingEngine, search: Callable[[Engine], T]) -> None:
        self.request: Request | None = None
        """What it is waiting for. None before its start and after its end."""
        self._replies: SimpleQueue[Answers | BaseException] = SimpleQueue()
        self._turns: SimpleQueue[Request | BaseException | None] = SimpleQueue()
        self._stop: BaseException | None = None
        seat, context = _Seat(engine, self._ask, _Share(engine.cost)), contextvars.copy_context()
        arguments = self._run, search, seat
        self._cost = engine.cost
        self._thread = threading.Thread(target=context.run, args=arguments, daemon=True)

    def _run(self, search: Callable[[Engine], T], seat: Engine) -> None:
        try:
            self.result = search(seat)
        except BaseException as error:
            self._turns.put(error)
        else:
            self._turns.put(None)

    def _ask(self, request: Request) -> Answers:
        if self._stop:
            raise self._stop
        self._turns.put(request)
        if isinstance(reply := self._replies.get(), BaseException):
            raise reply
        return reply

    def _wait(self) -> None:
        if isinstance(turn := self._turns.get(), BaseException):
            raise turn
        self.request = turn
        self._cost.tell_watcher()

    def start(self) -> None:
        self._thread.start()
        self._wait()

    def resume(self, reply: Answers | BaseException) -> None:
        self._replies.put(reply)
        self._wait()

    def close(self, reason: BaseException) -> None:
        """Its present or next call raises `reason`, and so do all later ones."""
        self._stop = reason
        self._replies.put(reason)
        if self._thread.is_alive():
            self._thread.join()
