"""Progress on standard error: a bar with the time left, or nothing when no terminal is there."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    console = Console(stderr=True)
    columns = (TextColumn("{task.description:<22}"), BarColumn(), TaskProgressColumn())
    left = (TimeRemainingColumn(compact=True), TextColumn("left"))
    bar = Progress(
        *columns, *left, console=console, transient=True, disable=not console.is_terminal
    )
    with bar:
        task = bar.add_task("Reading the inputs", total=1)
        yield lambda stage, share: bar.update(task, description=stage, completed=share)
