"""`bdscan.scan`."""

import time
from datetime import UTC, datetime
from typing import Any

import numpy as np

from bdscan.errors import ScanError
from bdscan.images.read import Images, open_inputs
from bdscan.models.delivery import Resolved
from bdscan.models.resolve import resolve_all
from bdscan.report.model import Report
from bdscan.scanning import heads, reporting
from bdscan.scanning.alternatives import Alternatives
from bdscan.scanning.clock import Clock, OutOfTime, Progress
from bdscan.scanning.examine import outcome_of
from bdscan.scanning.intake import take_in
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.scanning.proof import proven
from bdscan.settings import Settings, parse_settings


def with_options(settings: Settings | None, options: dict[str, Any]) -> Settings:
    if not isinstance(settings, Settings | None):
        raise ScanError(
            f"`settings` cannot be a {type(settings).__name__}. Pass a bdscan.Settings, or its"
            " fields as keywords."
        )
    return parse_settings({**(settings.model_dump() if settings else {}), **options})


class _Scan:
    """All alternatives share one time limit, one bar of progress and one alpha."""

    def __init__(self, images: Images, settings: Settings, progress: Progress | None) -> None:
        self._start, self._found = time.monotonic(), Alternatives()
        self._images = open_inputs(images, settings.labels)
        self._settings, self._progress = settings, progress
        self._done, self._part = 0.0, 0.0

    @property
    def _elapsed(self) -> float:
        return time.monotonic() - self._start

    def _clock(self) -> Clock:
        def tell(stage: str, share: float) -> None:
            if self._progress:
                self._progress(stage, self._done + self._part * share)

        limit = self._settings.time_limit
        return Clock(None if limit is None else limit - self._elapsed, tell)

    def _model(self, resolved: Resolved, models: int) -> None:
        clocks: dict[str, Clock] = {}

        def taken_in(output: str) -> ModelUnderTest:
            clocks[output] = self._clock()
            named = self._settings.model_copy(update={"logits": output})
            return take_in(resolved, self._images, named, clocks[output])

        try:
            subjects, left = heads.choose(resolved.model, self._settings, taken_in)
        except OutOfTime:
            clock = next(reversed(clocks.values()))
            self._found.add(reporting.stopped_early(resolved, self._settings, clock), 1)
            return
        for item in left:
            self._found.leave_out(
                resolved.file, resolved.weights, item.output, item.reason, item.could_be_served
            )
        tests = models * len(subjects)
        for output, subject in subjects.items():
            own = {"logits": output, "alpha": self._settings.alpha / tests}
            settings, clock, self._part = (
                self._settings.model_copy(update=own),
                clocks[output],
                1 / tests,
            )
            try:
                outcome = outcome_of(subject, settings, clock)
            except OutOfTime:
                report = reporting.stopped_early(resolved, self._settings, clock, output)
            else:
                with clock.unlimited():
                    outcome = proven(subject, settings, outcome)
                images = self._images.name
                report = reporting.full(subject, output, images, self._settings, outcome, clock)
            self._found.add(report, tests)
            self._done += self._part

    def run(self, model: object) -> Report:
        delivery = resolve_all(model, self._settings, self._images.likely_side)
        errors = []
        for resolved in delivery.models:
            try:
                self._model(resolved, len(delivery.models))
            except ScanError as error:
                errors.append(error)
                self._found.leave_out(resolved.file, resolved.weights, None, str(error), True)
        if not self._found.scanned:
            raise errors[0]
        for item in delivery.not_scanned:
            self._found.leave_out(item.file, item.weights, None, item.reason, item.could_be_served)
        created = datetime.now(UTC).replace(microsecond=0)
        stamp = {"created": created, "profile": self._settings.profile}
        return self._found.worst(self._elapsed).model_copy(update=stamp)


def scan(
    model: object,
    images: Images,
    settings: Settings | None = None,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """Scan a classifier for backdoors, as `bdscan check` does.

    `model` is a path, an `hf://` or MLflow URI, or a live torch, Keras or scikit-learn model. Where
    it holds several things that could be served, each is scanned and the worst is reported.
    `images` is a path, an array, a list of Pillow images, or a pair of those and their labels.
    `options` are fields of `Settings` and override `settings`. `progress` is called with the name
    of the stage and the share of the work that is done. Bad input raises `ScanError`.
    """
    settings = with_options(settings, options)
    if not (progress is None or callable(progress)):
        raise ScanError("`progress` cannot be called. Pass a function of the stage and the share.")
    # A model may give NaN for any image. The report says so, and numpy need not.
    with np.errstate(all="ignore"):
        return _Scan(images, settings, progress).run(model)
