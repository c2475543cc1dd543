"""Scan one model in a confined process of its own, under limits of time and memory."""

import json
import threading
import time
from dataclasses import dataclass
from functools import partial

import psutil

from bdscan.audit import helpers
from bdscan.errors import ScanError
from bdscan.gate.inputs import Inputs
from bdscan.gate.wall import Answer, Wall
from bdscan.report.json import render
from bdscan.report.model import Report
from bdscan.scanning.clock import Progress
from bdscan.settings import Settings
from bdscan.support import limits, processes, runtime

_USUAL_GIGABYTES = 2


@dataclass(frozen=True)
class Limits:
    seconds: float
    gigabytes: float

    def check(self, start: float, pid: int) -> None:
        if time.monotonic() - start > self.seconds:
            raise ScanError(f"The scan took more than {self.seconds:g} s. Raise --timeout.")
        if processes.resident_bytes(pid) > self.gigabytes * limits.GB:
            raise ScanError(f"The scan took more than {self.gigabytes:g} GB. Raise --memory.")


def scanned(inputs: Inputs, settings: Settings, progress: Progress | None = None) -> Answer:
    """The work behind the wall."""
    from bdscan.scanning.scan import scan

    images = inputs.images.root if inputs.images else None
    return Answer(render(scan(inputs.fetched, images, inputs.local(settings), progress=progress)))


def report_in(text: str) -> Report:
    return Report.model_validate(json.loads(text))


def _behind_the_wall(inputs: Inputs, settings: Settings, allowed: Limits) -> str:
    wall, watch = Wall.around(inputs, settings), partial(allowed.check, time.monotonic())
    try:
        report = report_in(wall.run(partial(scanned, inputs, settings), watch).text)
    except ScanError as error:
        report = Report.failed(inputs.fetched.name, str(error))
    return render(report.model_copy(update={"confinement": wall.confinement}))


def run(
    inputs: Inputs, settings: Settings, allowed: Limits, stop: threading.Event | None = None
) -> Report:
    return report_in(helpers.call(partial(_behind_the_wall, inputs, settings, allowed), stop))


def _chosen(device: str) -> Answer:
    return Answer(runtime.choose_device(device))


def _device(requested: str) -> str:
    """Asked of a child that ends, since a GPU in exclusive mode serves one process at a time."""
    return Wall().run(partial(_chosen, requested)).text


class Local:
    """Shares this machine's cores among the scans. A GPU takes one at a time."""

    def __init__(self, allowed: Limits, jobs: int | None, models: int, device: str) -> None:
        cores, free = runtime.usable_cores(), psutil.virtual_memory().available / limits.GB
        if not jobs and device != "cpu" and helpers.call(partial(_device, device)) != "cpu":
            jobs = 1
        self.slots = min(models, jobs or max(1, min(cores, int(free / _USUAL_GIGABYTES))))
        self._allowed, self._threads = allowed, max(1, cores // self.slots)

    def run(self, inputs: Inputs, settings: Settings, stop: threading.Event) -> Report:
        shared = settings.model_copy(update={"threads": settings.threads or self._threads})
        return run(inputs, shared, self._allowed, stop)
