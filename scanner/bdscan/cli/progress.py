"""Progress on standard error: a bar and a few remarks, or nothing when no terminal is there."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn


class _Remarks(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        from bdscan.report.messages import plain

        self._console.out(plain(record.getMessage()), highlight=False)


@contextmanager
def remarks(verbose: bool = False) -> Iterator[Console]:
    console, log = Console(stderr=True), logging.getLogger("bdscan")
    log.setLevel(logging.INFO if verbose or console.is_terminal else logging.WARNING)
    log.addHandler(handler := _Remarks(console))
    try:
        yield console
    finally:
        log.removeHandler(handler)


@contextmanager
def progress_bar(verbose: bool = False) -> Iterator[Callable[[str, float], None]]:
    columns = (TextColumn("{task.description:<22}"), BarColumn(), TaskProgressColumn())
    left = (TimeRemainingColumn(compact=True), TextColumn("left"))
    with (
        remarks(verbose) as console,
        Progress(
            *columns,
            *left,
            console=console,
            transient=True,
            redirect_stdout=False,
            disable=not console.is_terminal,
        ) as bar,
    ):
        task = bar.add_task("Reading the inputs", total=1)
        yield lambda stage, share: bar.update(task, description=stage, completed=share)
