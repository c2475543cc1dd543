"""Remove an earlier run's reports after a run that failed before it knew its outputs.

The command line may be one that could not be parsed, so it is only searched for `--output`.
"""

import contextlib
import os
from itertools import pairwise
from pathlib import Path

from bdscan.audit import folder
from bdscan.errors import ScanError
from bdscan.support import files


def values_of(flag: str, arguments: list[str]) -> list[str]:
    after = [value for name, value in pairwise(arguments) if name == flag]
    return after + [word.partition("=")[2] for word in arguments if word.startswith(f"{flag}=")]


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        return (found := path.stat()).st_ino, found.st_mtime_ns
    except (OSError, ValueError):
        return None


class Earlier:
    """What lies at the outputs as a run starts."""

    def __init__(self, arguments: list[str]) -> None:
        self._command, outputs = arguments[:1], values_of("--output", arguments)
        others = [word.partition("=")[2] if word[:2] == "--" else word for word in arguments[1:]]
        for output in filter(others.__contains__, outputs):
            others.remove(output)
        others += [value for name, value in os.environ.items() if name.startswith("BDSCAN_")]
        self._inputs = [Path(word) for word in others if _identity(Path(word)) and word]
        self._outputs = {path: _identity(self._witness(path)) for path in map(Path, outputs)}

    def _witness(self, output: Path) -> Path:
        return output / folder.SUMMARY if self._command == ["audit"] else output

    def forget(self) -> None:
        for path, before in self._outputs.items():
            if not before or _identity(self._witness(path)) != before:
                continue  # this run has replaced it
            with contextlib.suppress(ScanError, OSError):
                if self._command == ["audit"]:
                    with folder.locked(path):
                        folder.forget(path, self._inputs)
                elif not files.is_input(path, self._inputs):
                    files.forget_report(path)
