"""Scan one model in a process of its own, under limits of time and memory."""

import contextlib
import multiprocessing
import os
import sys
import tempfile
import threading
import time
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import psutil

from bdscan.audit.inputs import Inputs
from bdscan.audit.sources import Entry
from bdscan.errors import described
from bdscan.report.json import read, render
from bdscan.report.model import Report
from bdscan.support import limits, processes, runtime

_POLL_SECONDS = 0.2
_USUAL_GIGABYTES = 2
_starting = threading.Lock()


@dataclass(frozen=True)
class Limits:
    seconds: float
    gigabytes: float


@cache
def _context() -> Any:
    """A fork server imports the libraries once, which is most of a small scan's time."""
    # Dask's workers are daemons, which may have no children lest they be orphaned. Ours cannot be.
    multiprocessing.current_process().daemon = False
    if sys.platform == "win32":
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["bdscan.cli", "bdscan.scanning.scan", __name__])
    return context


def _family(pid: int) -> list[psutil.Process]:
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(pid)
        return [*process.children(recursive=True), process]
    return []


def _kill(pid: int) -> None:
    for member in _family(pid):
        with contextlib.suppress(psutil.Error):
            member.kill()


def _gigabytes(pid: int) -> float:
    total = 0
    for member in _family(pid):
        with contextlib.suppress(psutil.Error):
            total += member.memory_info().rss
    return total / limits.GB


def _scan(entry: Entry, environment: dict[str, str], folder: Path) -> None:
    from bdscan.scanning.scan import scan

    processes.end_with_parent(lambda: _kill(os.getpid()))
    os.environ.clear()  # the fork server's is as old as it is
    os.environ.update(environment)
    tempfile.tempdir = str(folder)  # so that a scan that is killed leaves nothing behind
    try:
        report = scan(entry.model, entry.images, entry.settings)
    except KeyboardInterrupt:
        return
    except Exception as error:
        report = Report.failed(entry.model, described(error))
    (folder / "report.json").write_text(render(report))


def _broken_limit(process: Any, allowed: Limits, stop: threading.Event) -> str | None:
    """Waits for the process to end, or to break one."""
    deadline = time.monotonic() + allowed.seconds
    while True:
        process.join(_POLL_SECONDS)
        if process.exitcode is not None:
            return None
        if stop.is_set():
            return "The audit was stopped."
        if time.monotonic() > deadline:
            return f"The scan took more than {allowed.seconds:g} s. Raise --timeout."
        if _gigabytes(process.pid) > allowed.gigabytes:
            return f"The scan took more than {allowed.gigabytes:g} GB. Raise --memory."


def run(entry: Entry, allowed: Limits, stop: threading.Event | None = None) -> Report:
    with tempfile.TemporaryDirectory(prefix="bdscan-", ignore_cleanup_errors=True) as name:
        with _starting:
            process = _context().Process(target=_scan, args=(entry, dict(os.environ), Path(name)))
            process.start()
        try:
            trouble = _broken_limit(process, allowed, stop or threading.Event())
        finally:
            if process.exitcode is None:
                _kill(process.pid)
                process.join()
        if not trouble and not process.exitcode and (saved := Path(name, "report.json")).exists():
            return read(saved)
        return Report.failed(entry.model, trouble or processes.crash_message(process.exitcode))


class Local:
    """Shares this machine's cores among the scans. A GPU takes one at a time."""

    def __init__(self, allowed: Limits, jobs: int | None, models: int, device: str) -> None:
        cores, free = runtime.usable_cores(), psutil.virtual_memory().available / limits.GB
        fitting = max(1, min(cores, int(free / _USUAL_GIGABYTES)))
        self.slots = min(models, jobs or (fitting if runtime.choose_device(device) == "cpu" else 1))
        self._allowed, self._threads = allowed, max(1, cores // self.slots)

    def run(self, entry: Entry, inputs: Inputs, stop: threading.Event) -> Report:
        threads = entry.settings.threads or self._threads
        settings = entry.settings.model_copy(update={"threads": threads})
        # A URI can move, and the result is kept under the content that was fetched.
        model = entry.model if Path(entry.model).exists() else str(inputs.model.root)
        return run(Entry(model, entry.images, settings), self._allowed, stop)
