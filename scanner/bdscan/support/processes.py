"""What a process that does a scan for another one needs."""

import contextlib
import multiprocessing
import os
import signal
import stat
import sys
import threading
from multiprocessing.process import BaseProcess
from pathlib import Path

import psutil

INTERRUPTED = 130
_SECONDS_TO_SAVE = 15


def _family(pid: int) -> list[psutil.Process]:
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(pid)
        return [*process.children(recursive=True), process]
    return []


def kill(pid: int) -> None:
    """With all that it started."""
    for member in _family(pid):
        with contextlib.suppress(psutil.Error):
            member.kill()


def resident_bytes(pid: int) -> int:
    """With all that it started."""
    total = 0
    for member in _family(pid):
        with contextlib.suppress(psutil.Error):
            total += member.memory_info().rss
    return total


def end_with_parent() -> None:
    """Even `kill -9` on the parent must leave no scan running."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            kill(os.getpid())

    threading.Thread(target=watch, daemon=True).start()


def interrupt_once() -> None:
    """Ctrl-C arrives twice, from the terminal and from the parent. SIGTERM counts as Ctrl-C."""

    def interrupt(*_: object) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)


def interrupt(child: BaseProcess) -> None:
    """Give it a moment to save its work. On Windows the console has told it already."""
    if child.pid and child.is_alive() and sys.platform != "win32":
        os.kill(child.pid, signal.SIGINT)
    child.join(_SECONDS_TO_SAVE)


def drop_sockets() -> None:
    """After a fork. Landlock does not cut a connection that is already open."""
    with Path(os.devnull).open("rb") as nothing:
        for entry in list(Path("/proc/self/fd").glob("*")):
            with contextlib.suppress(OSError):
                if (number := int(entry.name)) > 2 and stat.S_ISSOCK(os.fstat(number).st_mode):
                    os.dup2(nothing.fileno(), number, inheritable=False)


def crash_message(status: int) -> str:
    names = {-number: number.name for number in signal.Signals}
    if names.get(status) == "SIGKILL":
        return "The scan was killed, most likely for lack of memory. Lower --images-per-class."
    return (
        f"The scan crashed in native code ({names.get(status, f'status {status}')}), most likely"
        " onnxruntime's. The model may be damaged or hostile: do not load it elsewhere."
    )
