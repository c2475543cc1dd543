"""Where reports and errors go."""

import contextlib
import os
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from bdscan.cli.flags import flag
from bdscan.errors import ScanError, described
from bdscan.support import files

if TYPE_CHECKING:
    from bdscan.report.model import Report

FORMATS = ("text", "json", "sarif", "junit", "markdown", "html", "cyclonedx")
_ENDINGS = {".cdx.json": "cyclonedx", ".sarif.json": "sarif", ".sarif": "sarif", ".json": "json"}
_ENDINGS |= {".xml": "junit", ".md": "markdown", ".html": "html", ".htm": "html"}

FormatsOption = Annotated[list[str] | None, flag("NAME", f"{', '.join(FORMATS)}.", "--format")]
OutputsOption = Annotated[
    list[Path] | None,
    flag("FILE", "Write the report here; - is standard output. Repeat for several.", "--output"),
]


@dataclass(frozen=True)
class Destination:
    form: str = "text"
    path: Path | None = None


def _by_ending(path: Path) -> str:
    return next((f for end, f in _ENDINGS.items() if path.name.lower().endswith(end)), "text")


def destinations(
    forms: Sequence[str] | None, paths: Sequence[Path] | None, inputs: Iterable[Path]
) -> list[Destination]:
    """Formats go with outputs in order. Without any, each file's ending decides."""
    paths, inputs = paths or [Path("-")], list(inputs)
    forms = [form.lower() for form in forms or map(_by_ending, paths)]
    if unknown := set(forms) - set(FORMATS):
        raise ScanError(f"--format cannot be {unknown.pop()!r}. Use {', '.join(FORMATS)}.")
    if len(forms) != len(paths):
        raise ScanError("Give each --format its own --output, or let the files' endings decide.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise ScanError("One --output is named twice. Give each report a file of its own.")
    chosen = [
        Destination(f, None if str(p) == "-" else p) for f, p in zip(forms, paths, strict=True)
    ]
    for path in filter(None, (destination.path for destination in chosen)):
        files.check_output(path, inputs)
    return chosen


def on_standard_output(forms: Sequence[str] | None) -> list[Destination]:
    """For an error that comes before the outputs are known to be safe to write."""
    return [Destination(form.lower()) for form in forms or [] if form.lower() in FORMATS][:1]


def show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except OSError as error:
        # Python flushes once more on exit, and must not fail there.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # then the reader has what it wanted
            raise ScanError(f"Cannot write the output: {error.strerror}. Free space.") from error


def deliver(report: "Report", places: Iterable[Destination]) -> None:
    for place in places:
        text: str = import_module(f"bdscan.report.{place.form}").render(report)
        if place.path:
            files.write(place.path, text.encode("utf-8", "backslashreplace"))
        else:
            show(text)


def fail(error: Exception, model: str = "", places: Iterable[Destination] = ()) -> int:
    """One line on standard error, and a report for whoever waits for one."""
    from bdscan.report.messages import plain
    from bdscan.report.model import Report

    if hasattr(error, "format_message"):  # typer's usage errors
        error = ScanError(f"{error.format_message()} See `bdscan COMMAND --help`.")
    message = plain(described(error))
    print(f"bdscan: {message}", file=sys.stderr)
    report = Report.failed(plain(model), message)
    for place in set(places) - {Destination()}:
        with contextlib.suppress(ScanError):
            deliver(report, [place])
    return report.exit_code
