"""Run several searches on one engine, so that the device does not wait for any one of them.

A GPU answers their calls in shared batches. A CPU is fastest on small ones, so it answers each
call alone, while another search prepares its next. Searches resume in a fixed order, so the
batches, and with them the results, never depend on scheduling.
"""

import contextvars
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from bdscan.engines import runner
from bdscan.engines.base import Engine
from bdscan.engines.calls import Call, CallingEngine, GradientCall
from bdscan.engines.coroutine import Answers, Coroutine, Request

T = TypeVar("T")

# So many images take a GPU about as long as the call itself does, and do not wait for more.
_WORTH_A_CALL = 256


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


def _in_shared_batches(searches: Sequence[Coroutine[T]]) -> None:
    for search in searches:
        search.start()
    while waiting := [(search, search.request) for search in searches if search.request]:
        served = [waiting[i] for i in _next([request for _, request in waiting])]
        engine = served[0][1][0]
        replies = _replies(engine, [calls for _, (_, calls) in served])
        for (search, _), reply in zip(served, replies, strict=True):
            search.resume(reply)


def _overlapping(searches: Sequence[Coroutine[T]], at_once: int) -> None:
    unstarted = deque(searches)
    asking: deque[tuple[Coroutine[T], Future[list[Answers | BaseException]]]] = deque()
    with ThreadPoolExecutor(at_once) as callers, runner.dropping_batches_on_exit():
        while unstarted or asking:
            if unstarted and len(asking) < at_once:
                search = unstarted.popleft()
                search.start()
            else:
                search, replies = asking.popleft()
                search.resume(*replies.result())
            if search.request:
                (engine, calls), context = search.request, contextvars.copy_context()
                asking.append((search, callers.submit(context.run, _replies, engine, [calls])))


def run_together(
    engine: Engine, searches: Sequence[Callable[[Engine], T]], on_a_cpu: int = 1
) -> list[T]:
    """Each search uses only the engine that it is given, and none depends on another. The
    one with the most steps should come first. A CPU serves `on_a_cpu` of them at once.
    """
    at_once = min(len(searches), on_a_cpu) if engine.device == "cpu" else len(searches)
    if at_once < 2 or not isinstance(engine, CallingEngine):
        return [search(engine) for search in searches]
    coroutines = [Coroutine(engine, search) for search in searches]
    try:
        if engine.device == "cpu":
            _overlapping(coroutines, at_once)
        else:
            _in_shared_batches(coroutines)
    except BaseException as error:
        for coroutine in coroutines:
            coroutine.close(runner.Abandoned() if isinstance(error, Exception) else error)
        raise
    return [coroutine.result for coroutine in coroutines]
