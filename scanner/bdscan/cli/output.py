"""Where reports and errors go."""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from bdscan.cli.flags import OUTPUT, flag
from bdscan.errors import ScanError, described
from bdscan.support import files

if TYPE_CHECKING:
    from bdscan.report.model import Audit, Report

FORMATS = ("text", "json", "sarif", "junit", "markdown", "html", "cyclonedx")
_ENDINGS = {".cdx.json": "cyclonedx", ".sarif.json": "sarif", ".sarif": "sarif", ".json": "json"}
_ENDINGS |= {".xml": "junit", ".md": "markdown", ".html": "html", ".htm": "html"}
_ENDINGS |= {".markdown": "markdown", ".txt": "text", ".text": "text", ".log": "text"}
_ARTIFACT = re.compile(r"trigger-target-\d+\.(png|npz)|fragility\.png")

FormatsOption = Annotated[
    list[str] | None, flag("NAME", f"{', '.join(FORMATS)}.", "--format", group=OUTPUT)
]
OutputsOption = Annotated[
    list[Path] | None,
    flag(
        "FILE",
        "Write the report here, in the format of its ending. Repeat for several.",
        "--output",
        group=OUTPUT,
    ),
]


@dataclass(frozen=True)
class Destination:
    form: str = "text"
    path: Path | None = None


def _by_ending(path: Path) -> str:
    known = (form for end, form in _ENDINGS.items() if path.name.lower().endswith(end))
    if form := next(known, None if path.suffix else "text"):
        return form
    raise ScanError(
        f"The ending of --output {path} names no format. Use .txt, .json, .sarif, .xml, .md, .html"
        " or .cdx.json, or add --format."
    )


def known_formats(forms: Iterable[str]) -> list[str]:
    forms = [form.lower() for form in forms]
    if unknown := set(forms) - set(FORMATS):
        raise ScanError(f"--format cannot be {unknown.pop()!r}. Use {', '.join(FORMATS)}.")
    return forms


def destinations(
    forms: Sequence[str] | None, paths: Sequence[Path] | None, inputs: Iterable[Path]
) -> list[Destination]:
    """Formats go with outputs in order. Without any, each file's ending decides."""
    paths, inputs = paths or [Path("-")], list(inputs)
    for path in paths:
        if files.is_input(path, inputs):  # the graver mistake, so it is named first
            files.check_output(path, inputs)
    forms = known_formats(forms or map(_by_ending, paths))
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


def is_free(path: Path) -> bool:
    """Whether writing it can lose nothing but an earlier report."""
    return not path.is_file() or not path.stat().st_size or files.is_report(path)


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


def deliver(content: "Report | Audit", places: Iterable[Destination]) -> None:
    from bdscan.report.model import Audit

    for place in places:
        module = import_module(f"bdscan.report.{place.form}")
        text: str = (module.render_audit if isinstance(content, Audit) else module.render)(content)
        if place.path:
            files.write(place.path, text.encode("utf-8", "backslashreplace"))
        else:
            show(text)


def save_artifacts(report: "Report", folder: Path, inputs: Sequence[Path]) -> list[Path]:
    """In place of an earlier scan's, whose triggers would pass for this model's."""
    from bdscan.report.artifacts import save

    earlier = [path for path in folder.glob("*") if _ARTIFACT.fullmatch(path.name)]
    named = [path for path in inputs if not path.is_dir()] if earlier else []
    for path in earlier:
        files.check_output(path, named)
    for path in earlier:
        path.unlink()
    return save(report, folder)


def fail(
    error: Exception,
    model: str = "",
    places: Iterable[Destination] = (),
    stamp: "Callable[[Report], Report] | None" = None,
) -> int:
    """One line on standard error, and a report for whoever waits for one."""
    from bdscan.report.messages import plain
    from bdscan.report.model import Report

    message = plain(described(error))
    print(f"bdscan: {message}", file=sys.stderr)
    report = Report.failed(plain(model), message)
    for place in set(places) - {Destination()}:
        with contextlib.suppress(ScanError):
            deliver(stamp(report) if stamp else report, [place])
    return report.exit_code
