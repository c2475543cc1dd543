"""The one exception that bdscan raises on purpose, and words for all others."""

import os
import traceback


class ScanError(Exception):
    """The input or the usage is wrong. The message is one line: the cause, then the next step."""


def first_line(error: BaseException, limit: int = 240) -> str:
    """A library's error, cut down to fit inside one of our messages."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[0] if len(lines[0]) <= limit else lines[0][:limit] + "..."


def described(error: Exception) -> str:
    """One line for any failure."""
    if isinstance(error, ScanError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Memory ran out. Lower --images-per-class or --threads."
    if os.environ.get("BDSCAN_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename or 'a file'}. Check the path and the free space."
    return (
        f"Unexpected {type(error).__name__}: {first_line(error)}. Run again with BDSCAN_DEBUG=1"
        " and report the traceback."
    )
