"""An audit's output folder: what lies in it, and who may write it."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bdscan.errors import ScanError
from bdscan.support import files

SUMMARY, TABLE, INDEX, PAGES, RESULTS = (
    "summary.json",
    "summary.csv",
    "index.html",
    "reports",
    "results",
)
BY_FORMAT = {
    "sarif": "summary.sarif",
    "junit": "summary.xml",
    "markdown": "summary.md",
    "cyclonedx": "summary.cdx.json",
}
SUMMARIES = (SUMMARY, TABLE, INDEX, *BY_FORMAT.values())
_LOCK = ".bdscan.lock"
_PAGE = rf"{PAGES}/[\w-]*-[0-9a-f]{{10}}\.html"
_UNFINISHED = rf"{RESULTS}/unfinished-[0-9a-f]{{64}}\.json"
_RESULT = rf"{RESULTS}/[0-9a-f]{{64}}\.json"


@contextmanager
def locked(output: Path) -> Iterator[None]:
    """The system drops the lock when its process ends, however that happens."""
    from filelock import FileLock, Timeout

    files.check_folder(output)
    try:
        held = FileLock(output / _LOCK).acquire(timeout=0)
    except Timeout as error:
        raise ScanError(
            f"Another audit is writing {output}. Wait for it, or choose another --output."
        ) from error
    with held:
        yield


def is_own(path: Path, output: Path) -> bool:
    """Whether an audit into `output` writes a file of this name."""
    path, output = path.parent.resolve() / path.name, output.resolve()
    name = path.relative_to(output).as_posix() if path.is_relative_to(output) else ""
    return name in (*SUMMARIES, _LOCK) or bool(
        re.fullmatch(f"{_PAGE}|{_UNFINISHED}|{_RESULT}", name)
    )


def forget(output: Path, inputs: Sequence[Path]) -> None:
    """Remove an earlier audit's summaries and pages. Its finished results stay, to be reused."""
    inside = [*output.glob(f"{PAGES}/*"), *output.glob(f"{RESULTS}/*")]
    names = [path.relative_to(output).as_posix() for path in inside]
    for name in [*SUMMARIES, *(n for n in names if re.fullmatch(f"{_PAGE}|{_UNFINISHED}", n))]:
        if name not in SUMMARIES or not files.is_input(output / name, inputs):
            files.forget_report(output / name)
