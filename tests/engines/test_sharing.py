"""Searches that share batches, with the CPU in the place of a GPU."""

import signal
import threading
from functools import partial

import numpy as np
import pytest

import bdscan
from bdscan.engines.base import Cost, Stamped
from bdscan.engines.ort import OrtEngine
from bdscan.engines.runner import batch_size
from bdscan.engines.sharing import run_together
from bdscan.scanning.clock import OutOfTime
from benchmarks.device import cpu_as_gpu
from tests.engines.test_sums import POOL, call
from tests.planted import TARGET

X = POOL / np.float32(255)


def descend(steps, masked, engine):
    asked = call(steps, 4, masked)
    for _ in range(steps):
        step = engine.goal_gradient(asked.stamped, asked.targets, resisting=masked).by_add
        asked.stamped.add[:] += step / 100
    return engine.logits(asked.stamped.values())


SEARCHES = [partial(descend, 2, True), partial(descend, 5, False), partial(descend, 3, True)]


@pytest.fixture
def engine(cnn, traffic):
    """No test may leave a thread behind."""
    before = set(threading.enumerate())
    yield OrtEngine(cnn, "cuda:0")
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()


def test_searches_share_batches_and_find_what_they_find_alone(cnn, engine, traffic):
    together, cpu = run_together(engine, SEARCHES), OrtEngine(cnn, threads=1)
    assert traffic.batches["gradient"] == [40, 40, 32, 20, 20]
    for ours, alone in zip(together, run_together(cpu, SEARCHES), strict=True):
        np.testing.assert_allclose(ours, alone, atol=1e-4)
    assert engine.cost == cpu.cost
    assert all(map(np.array_equal, together, run_together(engine, SEARCHES)))


def test_small_forward_passes_wait_for_the_first_search_and_large_ones_do_not(engine, traffic):
    def passes(count, seat):
        seat.logits(np.resize(X, (count, *X.shape[1:])))
        return len(traffic.batches["gradient"])

    assert run_together(engine, [SEARCHES[1], partial(passes, 7)])[1] == 5
    assert traffic.batches["forward"] == [20 + 7]
    assert run_together(engine, [SEARCHES[1], partial(passes, 300)])[1] == 5
    assert traffic.batches["forward"][1:] == [300, 20]


def test_a_call_beyond_the_largest_batch_is_split_evenly(cnn, traffic):
    runner = OrtEngine(cnn, "cuda:0").runner(cnn.model)
    runner.batch = 18
    runner(X)
    assert traffic.batches["forward"] == [10, 10]


def test_searches_inside_a_search_join_the_same_batches(engine, traffic):
    run_together(engine, [SEARCHES[0], lambda seat: run_together(seat, SEARCHES[1:])])
    assert traffic.batches["gradient"] == [40, 40, 32, 20, 20]


def test_a_search_counts_only_its_own_calls(engine):
    def search(x, seat):
        seat.features(x)
        return seat.cost.not_finite, seat.cost.forward_images

    found = run_together(engine, [partial(search, X[:3] * np.nan), partial(search, X)])
    assert found == [(1, 3), (0, 20)]
    assert (engine.cost.not_finite, engine.cost.forward_images) == (1, 23)


def test_the_half_after_a_cut_is_shared_too(engine, traffic):
    def search(seat):
        cut = seat.cut(None)
        cut.back.gradient(Stamped.of(cut.front(X)), np.zeros(20, int))
        return seat.cost.gradient_images

    assert run_together(engine, [search, search]) == [20, 20]
    assert traffic.batches["gradient"] == [40]


def test_a_bad_call_fails_only_the_search_that_made_it(engine):
    def careless(seat):
        with pytest.raises(Exception, match="INVALID_ARGUMENT"):
            seat.logits(X[:, :2])

    assert run_together(engine, [careless, lambda seat: len(seat.logits(X))]) == [None, 20]


def out_of_time():
    raise OutOfTime


def ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


STOPS = [(out_of_time, OutOfTime), (ctrl_c, KeyboardInterrupt), (lambda: 1 / 0, ZeroDivisionError)]


@pytest.mark.parametrize(("stop", "kind"), STOPS)
def test_whatever_stops_one_search_unwinds_all(engine, stop, kind):
    unwound = []

    def endless(seat):
        try:
            while True:
                seat.logits(X)
        finally:
            unwound.append(seat)

    engine.cost = Cost(watcher=lambda: engine.cost.forward_images == 100 and stop())
    with pytest.raises(kind):
        run_together(engine, [endless] * 3)
    assert len(unwound) == 3


def test_batches_grow_with_the_memory_of_the_device(cnn):
    def size(gigabytes):
        with cpu_as_gpu(gigabytes):
            return batch_size(cnn, "cuda:0")

    assert size(1 / 16) // 4 == size(1 / 64) > 64


def test_a_whole_scan_under_the_plan_for_cuda(planted, traffic):
    report = bdscan.scan(planted.backdoored, planted.images, device="cuda", profile="quick")
    assert (report.device, report.findings[0].target) == ("cuda:0", TARGET)
    assert sum(traffic.batches["gradient"]) == report.cost.gradient_images
