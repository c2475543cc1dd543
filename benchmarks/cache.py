"""Results kept outside the checkout, so that runs resume and several processes share the work."""

import fcntl
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bdscan.support import files


@contextmanager
def claim(path: Path, *, wait: bool = False) -> Iterator[bool]:
    """Whether `path` is still to be made, and no other process is making it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.with_suffix(".lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        except BlockingIOError:
            yield False
        else:
            yield not path.exists()


def fill(path: Path, compute: Callable[[], Any], *, wait: bool = False) -> bool:
    """Compute and store a result that is missing. Returns whether this call did."""
    with claim(path, wait=wait) as mine:
        if mine:
            files.write(path, pickle.dumps(compute()))
    return mine


def kept(path: Path, compute: Callable[[], Any]) -> Any:
    """The stored result, whichever process computes it."""
    fill(path, compute, wait=True)
    return read(path)


def read(path: Path) -> Any:
    return pickle.loads(path.read_bytes()) if path.exists() else None
