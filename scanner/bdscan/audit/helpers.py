"""Processes that import the libraries once, which is most of a small scan's time, and fork scans.

multiprocessing's fork server would do that too. But it takes pickles on a named socket, which
Landlock leaves within a confined scan's reach.
"""

import json
import multiprocessing
import os
import sys
import threading
from collections.abc import Callable
from importlib import import_module
from typing import Any

from bdscan.errors import ScanError, described
from bdscan.support import confinement, processes

_POLL_SECONDS = 0.2
_idle: list[tuple[Any, Any]] = []
_lock = threading.Lock()


def _serve(pipe: Any) -> None:
    try:
        processes.interrupt_once()
        processes.end_with_parent()
        multiprocessing.current_process().daemon = False
        import_module("bdscan.scanning.scan")
        if confinement.status()[0]:
            confinement.python_folders(sys.executable)
        while True:
            task, environment, folder = pipe.recv()
            os.environ.clear()
            os.environ.update(environment)
            os.chdir(folder)
            try:
                answer = {"text": task()}
            except Exception as error:
                answer = {"error": described(error)}
            pipe.send_bytes(json.dumps(answer).encode())
    except (KeyboardInterrupt, EOFError, OSError):
        return


def _helper() -> tuple[Any, Any]:
    with _lock:
        while _idle:
            if (found := _idle.pop())[0].is_alive():
                return found
        # Dask's workers are daemons, which may have no children lest they be orphaned. Ours end
        # with their parent.
        multiprocessing.current_process().daemon = False
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        with theirs:
            (process := context.Process(target=_serve, args=[theirs], daemon=True)).start()
        return process, ours


def call(task: Callable[[], str], stop: threading.Event | None = None) -> str:
    """What `task` returns in a helper, which has this process's variables and working folder."""
    process, pipe = _helper()
    try:
        pipe.send((task, dict(os.environ), os.getcwd()))  # noqa: PTH109
        while not pipe.poll(_POLL_SECONDS):
            if stop and stop.is_set():
                raise EOFError
        answer: dict[str, str] = json.loads(pipe.recv_bytes())
    except (EOFError, OSError) as error:
        processes.interrupt(process)
        if process.is_alive():
            processes.kill(process.pid)
        raise ScanError("The scan was stopped from outside. Run the audit again.") from error
    with _lock:
        _idle.append((process, pipe))
    if "error" in answer:
        raise ScanError(answer["error"])
    return answer["text"]
