"""Run several searches on one engine, in shared batches where that pays.

Searches are plain functions, so each has a thread. The threads serve as coroutines: one runs at a
time, in a fixed order, until it calls the engine. When all are waiting, the calls of one kind are
answered together. So the batches, and with them the results, never depend on scheduling.
"""

import contextvars
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from queue import SimpleQueue
from typing import Generic, TypeVar

from bdscan.engines.base import Cost, Cut, Engine
from bdscan.engines.calls import Call, CallingEngine, GradientCall
from bdscan.support.arrays import Floats

T = TypeVar("T")
Answers = list[list[Floats]]
Request = tuple[CallingEngine, Sequence[Call]]

# So many images take a GPU about as long as the call itself does, and do not wait for more.
_WORTH_A_CALL = 256


class _Abandoned(BaseException):
    """Another search failed. Nothing that handles a search's own faults may catch this."""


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


class _Coroutine(Generic[T]):
    result: T

    def __init__(self, engine: CallingEngine, search: Callable[[Engine], T]) -> None:
        self.request: Request | None = None
        """What it is waiting for. None before its start and after its end."""
        self._replies: SimpleQueue[Answers | BaseException] = SimpleQueue()
        self._turns: SimpleQueue[Request | BaseException | None] = SimpleQueue()
        self._stop: BaseException | None = None
        seat, context = _Seat(engine, self._ask, _Share(engine.cost)), contextvars.copy_context()
        arguments = self._run, search, seat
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


def _replies(engine: CallingEngine, asked: list[Sequence[Call]]) -> list[Answers | BaseException]:
    try:
        answers = iter(engine.answer([call for calls in asked for call in calls]))
    except Exception as error:
        if len(asked) == 1:
            return [error]
        # Only the search whose call is at fault may see the error.
        return [reply for calls in asked for reply in _replies(engine, [calls])]
    return [[next(answers) for _ in calls] for calls in asked]


def _next(requests: Sequence[Request]) -> list[int]:
    """Which requests make the next batch.

    The first search sets the pace. The others join its calls, or wait until their forward passes
    add up to a call of their own.
    """
    batches: dict[tuple[CallingEngine, str], list[int]] = defaultdict(list)
    for i, (engine, calls) in enumerate(requests):
        batches[engine, calls[0].kind].append(i)
    for (_, kind), rows in batches.items():
        images = sum(len(call) for row in rows for call in requests[row][1])
        if kind != GradientCall.kind and images >= _WORTH_A_CALL:
            return rows
    return next(iter(batches.values()))


def _serve(searches: Sequence[_Coroutine[T]]) -> None:
    for search in searches:
        search.start()
    while waiting := [(search, search.request) for search in searches if search.request]:
        served = [waiting[i] for i in _next([request for _, request in waiting])]
        engine = served[0][1][0]
        replies = _replies(engine, [calls for _, (_, calls) in served])
        for (search, _), reply in zip(served, replies, strict=True):
            search.resume(reply)


def run_together(engine: Engine, searches: Sequence[Callable[[Engine], T]]) -> list[T]:
    """Each search uses only the engine that it is given, and none depends on another. The
    one with the most steps should come first.

    A CPU is fastest on small batches, so there they run one after the other.
    """
    if engine.device == "cpu" or len(searches) < 2 or not isinstance(engine, CallingEngine):
        return [search(engine) for search in searches]
    coroutines = [_Coroutine(engine, search) for search in searches]
    try:
        _serve(coroutines)
    except BaseException as error:
        for coroutine in coroutines:
            coroutine.close(_Abandoned() if isinstance(error, Exception) else error)
        raise
    return [coroutine.result for coroutine in coroutines]
