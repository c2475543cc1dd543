"""Where reports and errors go."""

import contextlib
import os
import sys
import traceback
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from bdscan import files
from bdscan.errors import ScanError, first_line

if TYPE_CHECKING:
    from bdscan.report.model import Report

Format = Literal["text", "json"]


def deliver(report: "Report", form: Format, output: Path | None) -> None:
    text: str = import_module(f"bdscan.report.{form}").render(report)
    if output:
        files.write(output, text.encode("utf-8", "backslashreplace"))
        return
    encoding = sys.stdout.encoding or "utf-8"
    try:
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has what it wanted. Python flushes once more on exit, and must not fail there.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _message(error: Exception) -> str:
    if isinstance(error, ScanError):
        return str(error)
    if hasattr(error, "format_message"):  # typer's usage errors
        return f"{error.format_message()} See `bdscan COMMAND --help`."
    if isinstance(error, MemoryError):
        return "Memory ran out. Lower --images-per-class or --threads."
    if os.environ.get("BDSCAN_DEBUG"):
        traceback.print_exception(error)
    return (
        f"Unexpected {type(error).__name__}: {first_line(error)}. Run again with BDSCAN_DEBUG=1"
        " and report the traceback."
    )


def fail(error: Exception, model: str, form: Format, output: Path | None = None) -> int:
    """One line on standard error, and a report for whoever waits for one."""
    from bdscan.report.model import ModelInfo, Report
    from bdscan.report.text import plain

    message = plain(_message(error))
    print(f"bdscan: {message}", file=sys.stderr)
    report = Report(verdict="error", reasons=[message], model=ModelInfo(path=plain(model)))
    if output or form != "text":
        with contextlib.suppress(ScanError, OSError):
            deliver(report, form, output)
    return report.exit_code
