"""What a process that does a scan for another one needs."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable


def end_with_parent(end: Callable[[], object] = lambda: os._exit(2)) -> None:
    """Even `kill -9` on the parent must leave no scan running."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            end()

    threading.Thread(target=watch, daemon=True).start()


def crash_message(status: int) -> str:
    names = {-number: number.name for number in signal.Signals}
    if names.get(status) == "SIGKILL":
        return "The scan was killed, most likely for lack of memory. Lower --images-per-class."
    return (
        f"The scan crashed in native code ({names.get(status, f'status {status}')}), most likely"
        " onnxruntime's. The model may be damaged or hostile: do not load it elsewhere."
    )
