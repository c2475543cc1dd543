"""Open a model in a confined child process, so that neither a crash nor an exploit goes further.

The child writes no output. It hands back text and bytes, never a pickle, and the parent writes.
"""

import contextlib
import hashlib
import multiprocessing
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from bdscan.errors import ScanError, described
from bdscan.gate.configuration import is_own_code
from bdscan.gate.inputs import Input, Inputs
from bdscan.models import child as converter
from bdscan.report.model import Confinement
from bdscan.settings import Settings
from bdscan.support import confinement, files, processes

_POLL_SECONDS = 0.2
_DONE, _FAILED = b"+", b"!"


class Answer(NamedTuple):
    text: str
    content: bytes = b""


Work = Callable[[], Answer]
"""Where there is no fork it is pickled, so it is a module's function or a `partial` of one."""


@dataclass
class Wall:
    reads: list[Path] = field(default_factory=list)
    lists: list[Path] = field(default_factory=list)
    cache: Path | None = None
    """The only part of the cache that the child sees."""
    converter_python: str | None = None
    gpu: bool = True
    confinement: Confinement | None = None
    """As the last child said, before it opened anything."""

    @classmethod
    def around(cls, inputs: Inputs, settings: Settings, more: Sequence[Input] = ()) -> "Wall":
        models = [item for item in (inputs.model, inputs.baseline) if item]
        wall = cls(gpu=settings.device != "cpu")
        wall.reads = [path for item in (*inputs, *more) for path in item.readable()]
        wall.lists = [item.root.absolute().parent for item in (*inputs, *more)]
        if settings.trust_code or is_own_code(settings.arch):
            wall.reads.append(Path.cwd())  # where the user's own modules are imported from
        if settings.converter_python and not all(item.is_onnx for item in models):
            wall.converter_python = converter.python(settings)
        with contextlib.suppress(OSError):  # its scan says why a file cannot be read
            # A model that takes over its scan can then spoil the cache for no model but itself.
            key = hashlib.sha256(" ".join(item.digest for item in models).encode()).hexdigest()
            wall.cache = files.cache_folder().absolute() / "models" / key
        return wall

    def _enter(self, scratch: Path) -> Confinement:
        tempfile.tempdir = str(scratch)  # so that a scan that is killed leaves nothing behind
        cache = scratch
        with contextlib.suppress(OSError):  # a scan needs no cache
            (self.cache or scratch).mkdir(parents=True, exist_ok=True)
            cache = self.cache or scratch
        os.environ["BDSCAN_CACHE_DIR"] = str(cache)
        reads = [*self.reads, converter.HOME, *map(Path, filter(None, sys.path[1:]))]
        if self.converter_python and confinement.status()[0]:
            reads += confinement.python_folders(self.converter_python)
        processes.drop_sockets()
        said = confinement.confine(reads, scratch, [cache], lists=self.lists, gpu=self.gpu)
        return Confinement(confined=said[0], detail=said[1])

    def _inside(self, work: Work, scratch: Path, pipe: Any) -> None:
        try:
            processes.interrupt_once()
            os.dup2(2, 1)  # standard output is the report's
            pipe.send_bytes(self._enter(scratch).model_dump_json().encode())
            processes.end_with_parent()
            try:
                mark, (text, content) = _DONE, work()
            except Exception as error:
                mark, text, content = _FAILED, described(error), b""
            pipe.send_bytes(mark + text.encode("utf-8", "surrogatepass"))
            pipe.send_bytes(content)
        except KeyboardInterrupt:
            sys.exit(processes.INTERRUPTED)

    def _answer(self, pipe: Any, waiting: Callable[[], None]) -> Answer:
        def receive() -> bytes:
            while not pipe.poll(_POLL_SECONDS):
                waiting()
            return bytes(pipe.recv_bytes())

        self.confinement = Confinement.model_validate_json(receive())
        said, content = receive(), receive()
        text = said[1:].decode("utf-8", "surrogatepass")
        if not said.startswith(_DONE):
            raise ScanError(text)
        return Answer(text, content)

    def run(self, work: Work, watch: Callable[[int], None] = lambda pid: None) -> Answer:
        """Raises `ScanError` if `work` fails or crashes. `watch` may end it, by raising."""
        # On macOS a fork without exec can abort inside the system's libraries.
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        ours, theirs = context.Pipe(duplex=False)
        with ours, tempfile.TemporaryDirectory("", "bdscan-", ignore_cleanup_errors=True) as name:
            child = context.Process(target=self._inside, args=(work, Path(name), theirs))
            with theirs:
                child.start()
            try:
                return self._answer(ours, lambda: watch(child.pid))
            except KeyboardInterrupt:
                processes.interrupt(child)
                raise
            except (EOFError, OSError):
                child.join(5)
                if child.exitcode in (processes.INTERRUPTED, -signal.SIGINT, -signal.SIGTERM):
                    raise KeyboardInterrupt from None
                raise ScanError(processes.crash_message(child.exitcode or 0)) from None
            finally:
                if child.is_alive():
                    processes.kill(child.pid)
                child.join()
                self._tidy()

    def _tidy(self) -> None:
        """Most scans keep nothing, and need leave no folder."""
        for folder in (self.cache / "scans", self.cache) if self.cache else ():
            with contextlib.suppress(OSError):
                folder.rmdir()
