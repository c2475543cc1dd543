"""The results of a long scan's searches, kept on disk so that it can resume.

A detector's look is deterministic, so its n-th piece of work is the same in every run. A second
run reads the pieces that the first one finished, in order, and computes from there.
"""

import contextlib
import io
import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from bdscan.engines.base import Cost
from bdscan.errors import ScanError
from bdscan.support import files
from bdscan.support.arrays import Floats

# A scan that ends sooner never touches the disk.
_SECONDS_A_PAGE = 20.0
_COUNTS = ("forward_images", "gradient_images", "not_finite")


class Journal:
    """With no folder it only computes."""

    def __init__(self, folder: Path | None = None, cost: Cost | None = None) -> None:
        self._folder, self._cost = folder, cost or Cost()
        self._pages = 0
        self._stored: list[list[Floats]] = []
        self._fresh: list[list[Floats]] = []
        self._since = time.monotonic()
        self._reading = self._read_page()

    def _read_page(self) -> bool:
        if self._folder is None:
            return False
        try:
            with np.load(self._folder / f"{self._pages}.npz", allow_pickle=False) as page:
                *arrays, ends = page.values()
        except Exception:  # absent or damaged: the work is done again
            return False
        self._stored = [arrays[a:b] for a, b in zip([0, *ends], ends, strict=False)]
        self._pages += 1
        return True

    def _counts(self) -> Floats:
        return np.array([getattr(self._cost, name) for name in _COUNTS])

    def keep(self, compute: Callable[[], Sequence[Floats]]) -> list[Floats]:
        self._reading = self._reading and (bool(self._stored) or self._read_page())
        if self._reading:
            *results, spent = self._stored.pop(0)
            self._cost.recall(*spent.tolist())
            return results
        before = self._counts()
        results = list(compute())
        if self._folder:
            self._fresh.append([*(result.copy() for result in results), self._counts() - before])
            if time.monotonic() - self._since > _SECONDS_A_PAGE:
                self.save()
        return results

    def save(self) -> None:
        if self._folder and self._fresh:
            page, ends = io.BytesIO(), np.cumsum([len(entry) for entry in self._fresh])
            np.savez_compressed(page, *(array for entry in self._fresh for array in entry), ends)
            with contextlib.suppress(ScanError):  # a scan needs no cache
                files.write(self._folder / f"{self._pages}.npz", page.getvalue())
            self._pages += 1
        self._fresh, self._since = [], time.monotonic()


class Journals:
    """Those of one scan: one for each look, since looks may run side by side."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._open: list[Journal] = []
        self.resumed = folder.is_dir()

    def open(self, name: str, cost: Cost) -> Journal:
        self._open.append(journal := Journal(self._folder / name, cost))
        return journal

    def save(self) -> None:
        for journal in self._open:
            journal.save()

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
