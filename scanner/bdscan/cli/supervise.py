"""Do a command's work in a child process, so that a crash in native code is still reported."""

import contextlib
import mmap
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable

from bdscan.errors import ScanError
from bdscan.support import processes

enabled = False
"""Only the program's own entry point knows that no thread has started, so that it can fork."""

_INTERRUPTED = 130


def _interrupt(*_: object) -> None:
    """Ctrl-C arrives twice, from the terminal and from the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    raise KeyboardInterrupt


def _child(work: Callable[[], int]) -> None:
    signal.signal(signal.SIGINT, _interrupt)
    processes.end_with_parent()
    try:
        sys.exit(work())
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)


def supervised(work: Callable[[], int], failed: Callable[[Exception], int]) -> int:
    """The exit code of `work`, or of `failed` if it raises or crashes."""

    def guarded() -> int:
        try:
            return work()
        except Exception as error:
            return failed(error)

    if not enabled or sys.platform == "win32":
        return guarded()
    # Python and some libraries leave with 1 when they fail, which must not read as a verdict.
    result = mmap.mmap(-1, 1)

    def recorded() -> int:
        result[0] = 1 + guarded()
        return 0

    child = multiprocessing.get_context("fork").Process(target=_child, args=[recorded])
    child.start()

    def forward(*_: object) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(child.pid or os.getpid(), signal.SIGINT)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, forward)
    child.join()
    if result[0]:
        return result[0] - 1
    if child.exitcode in (_INTERRUPTED, -signal.SIGINT, -signal.SIGTERM):
        return _INTERRUPTED
    return failed(ScanError(processes.crash_message(child.exitcode or 0)))
