"""Get every entry's report, from an earlier run or from a new scan."""

import contextlib
import hashlib
import logging
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path

from bdscan.audit.folder import RESULTS
from bdscan.audit.inputs import Survey
from bdscan.audit.sources import Entry
from bdscan.errors import ScanError, described
from bdscan.gate.configuration import is_own_code
from bdscan.gate.inputs import Inputs
from bdscan.report import json
from bdscan.report.model import Report
from bdscan.settings import Settings
from bdscan.support import files

Scanner = Callable[[Inputs, Settings, threading.Event], Report]
"""The event is set when the audit is stopped."""


@dataclass(frozen=True)
class Result:
    """Reports stay on the disk, since those of a large zoo would fill the memory."""

    entry: Entry
    file: Path
    verdict: str
    p_value: float | None
    cached: bool

    def report(self) -> Report:
        """Under this entry's names. Entries with the same content share a file."""
        report, entry = json.read(self.file), self.entry
        images = report.images
        if images and entry.images:
            images = images.model_copy(update={"path": str(entry.images)})
        own = {
            "model": report.model.model_copy(update={"path": entry.model}),
            "images": images,
            "settings": entry.settings,
            "settings_origin": entry.origin,
        }
        return report.model_copy(update=own)


def _is_final(report: Report, entry: Entry) -> bool:
    """An error may have been the machine's, and a scan that ran out of time can go on."""
    limit = entry.settings.time_limit
    own_code = is_own_code(entry.settings.arch)
    return not (report.verdict == "error" or own_code or (limit and report.cost.seconds >= limit))


def _result(
    entry: Entry, survey: Survey, scanner: Scanner, folder: Path, stop: threading.Event
) -> Result:
    try:
        if entry.problem:
            raise ScanError(entry.problem)
        inputs, key = survey.inputs(entry)
        file = folder / f"{key}.json"
        with contextlib.suppress(ScanError):
            report = json.read(file)
            return Result(entry, file, report.verdict, report.p_value, cached=True)
        report = scanner(inputs, entry.settings, stop)
    except Exception as error:
        report = Report.failed(entry.model, described(error))
    if not _is_final(report, entry):
        file = folder / f"unfinished-{hashlib.sha256(ascii(entry).encode()).hexdigest()}.json"
    files.write(file, json.render(report).encode())
    return Result(entry, file, report.verdict, report.p_value, cached=False)


def run(
    entries: Sequence[Entry],
    scanner: Scanner,
    slots: int,
    output: Path,
    progress: Callable[[str, float], None],
) -> list[Result]:
    survey, stop, folder = Survey(), threading.Event(), output / RESULTS
    pool = ThreadPoolExecutor(slots)
    try:
        futures = [pool.submit(_result, entry, survey, scanner, folder, stop) for entry in entries]
        for count, future in enumerate(as_completed(futures), 1):
            result = future.result()
            how = " (cached)" * result.cached
            logging.getLogger("bdscan").info("%s: %s%s", result.entry.model, result.verdict, how)
            progress(f"{count} of {len(entries)} models", count / len(entries))
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
    return [future.result() for future in futures]
