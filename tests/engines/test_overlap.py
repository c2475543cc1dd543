"""Searches that share a CPU: one prepares its next call while another's is answered."""

import os
import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pytest
import threadpoolctl

import bdscan
from bdscan.engines.base import Cost
from bdscan.engines.gradient_graph import GradientGraph
from bdscan.engines.ort import OrtEngine
from bdscan.engines.runner import Runner
from bdscan.engines.sharing import run_together
from bdscan.support import runtime
from tests.engines.test_fallback import ASKED, chosen, needs_torch
from tests.engines.test_sharing import SEARCHES, STOPS, X

PATIENCE = 20


@pytest.mark.parametrize("at_once", [2, 3, 9])
def test_searches_find_exactly_what_they_find_alone(cnn, at_once):
    together, alone = OrtEngine(cnn, threads=2), OrtEngine(cnn, threads=1)
    found = run_together(together, SEARCHES, at_once)
    assert all(map(np.array_equal, found, run_together(alone, SEARCHES)))
    assert together.cost == alone.cost


def test_a_search_works_while_the_call_of_another_is_answered(cnn, monkeypatch):
    begun, run = threading.Event(), Runner.run
    monkeypatch.setattr(Runner, "run", lambda *given: begun.wait(PATIENCE) and run(*given))
    searches = [lambda seat: len(seat.logits(X)), lambda _: begun.set()]
    assert run_together(OrtEngine(cnn, threads=2), searches, 2) == [len(X), None]


def test_no_more_searches_are_open_than_were_allowed(cnn):
    changes = []

    def search(seat):
        changes.append(1)
        seat.logits(X)
        changes.append(-1)

    run_together(OrtEngine(cnn, threads=2), [search] * 5, 2)
    assert np.cumsum(changes).max() == 2


@pytest.mark.parametrize(("stop", "kind"), STOPS)
def test_a_stop_does_not_wait_for_the_rest_of_a_long_call(cnn, stop, kind, monkeypatch):
    """It has 20,000 batches, and each waits until the other search is about to stop."""
    stopping, batches, run = threading.Event(), [], Runner.run

    def slow(runner, inputs):
        stopping.wait(PATIENCE)
        batches.append(0)
        return run(runner, inputs)

    monkeypatch.setattr(Runner, "run", slow)
    monkeypatch.setattr("bdscan.engines.runner.batch_size", lambda *_: 1)
    many = np.broadcast_to(X[0], (20_000, *X.shape[1:]))
    searches = [
        lambda seat: seat.logits(many),
        lambda seat: (stopping.set(), stop(), seat.logits(X)),
    ]
    with pytest.raises(kind):
        run_together(engine := OrtEngine(cnn, threads=2), searches, 2)
    assert len(batches) < len(many)
    assert len(engine.logits(X)) == len(X)


@needs_torch
def test_a_fault_that_two_searches_meet_changes_the_engine_once(cnn, monkeypatch):
    choice, both = chosen(cnn, threads=2), threading.Barrier(2)

    def fail(*_):
        both.wait(PATIENCE)
        raise RuntimeError("a kernel gave up")

    expected = choice.engine.gradient(*ASKED)[1]
    monkeypatch.setattr(GradientGraph, "__call__", fail)
    for _, gradient in run_together(choice.engine, [lambda seat: seat.gradient(*ASKED)] * 2, 2):
        np.testing.assert_allclose(gradient, expected, atol=1e-4)
    assert choice.engine.name == "torch"


def test_the_watcher_hears_from_the_callers_thread_after_each_turn(cnn):
    heard = []
    cost = Cost(watcher=lambda: heard.append((threading.current_thread(), cost.forward_images)))
    run_together(OrtEngine(cnn, threads=2, cost=cost), [lambda seat: seat.logits(X)] * 2, 2)
    assert {(threading.current_thread(), count * len(X)) for count in (1, 2)} <= set(heard)


def test_progress_is_told_in_the_callers_thread_and_the_report_is_the_same(planted):
    told = []
    scan = partial(bdscan.scan, planted.backdoored, planted.images, device="cpu")
    together = scan(threads=3, progress=lambda *at: told.append((threading.get_ident(), *at)))
    threads, stages, _ = zip(*told, strict=True)
    assert set(threads) == {threading.get_ident()}
    assert "Survey: window" in stages
    apart = {"created", "cost", "settings"}
    assert together.model_dump(exclude=apart) == scan(threads=1).model_dump(exclude=apart)


def test_under_a_time_limit_each_detector_ends_before_the_next_begins(planted):
    told = []
    options = {"threads": 2, "time_limit": 3600, "progress": lambda stage, _: told.append(stage)}
    bdscan.scan(planted.backdoored, planted.images, device="cpu", **options)
    assert "Confirming: patch" in told[: told.index("Survey: window")]


def test_scans_side_by_side_give_numpy_its_threads_back():
    """In a process of its own, since BLAS reads its number of threads as it loads."""
    script = """
import numpy, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
from bdscan.support import blas

def show():
    print(threadpoolctl.threadpool_info()[0]["num_threads"])

first, second, other = blas.one_thread(), blas.one_thread(), ThreadPoolExecutor(1)
show(), first.__enter__(), show()
other.submit(second.__enter__).result()
first.__exit__(None, None, None)
other.submit(second.__exit__, None, None, None).result()
show()
"""
    if runtime.usable_cores() < 2 or not threadpoolctl.threadpool_info():
        pytest.skip("BLAS has no threads to set here")
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    said = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert said.split() == ["2", "1", "2"]
