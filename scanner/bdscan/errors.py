"""The one exception that bdscan raises on purpose."""


class ScanError(Exception):
    """The input or the usage is wrong. The message is one line: the cause, then the next step."""


def first_line(error: BaseException, limit: int = 240) -> str:
    """A library's error, cut down to fit inside one of our messages."""
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[0] if len(lines[0]) <= limit else lines[0][:limit] + "..."
