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
from bdscan.scanning import heads, reporting, synthetic_intake, without_images
from bdscan.scanning.alternatives import Alternatives
from bdscan.scanning.clock import Clock, OutOfTime, Progress
from bdscan.scanning.examine import outcome_of
from bdscan.scanning.intake import take_in
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.scanning.proof import proven, with_doubts_of_the_file
from bdscan.scanning.verdict import Outcome
from bdscan.settings import Settings, parse_settings
from bdscan.support import blas


def with_options(settings: Settings | None, options: dict[str, Any]) -> Settings:
    if not isinstance(settings, Settings | None):
        raise ScanError(
            f"`settings` cannot be a {type(settings).__name__}. Pass a bdscan.Settings, or its"
            " fields as keywords."
        )
    return parse_settings({**(settings.model_dump() if settings else {}), **options})


class _Scan:
    """All alternatives share one time limit, one bar of progress and one alpha."""

    def __init__(
        self, images: Images | None, settings: Settings, progress: Progress | None
    ) -> None:
        self._start, self._found = time.monotonic(), Alternatives()
        self._images = None if images is None else open_inputs(images, settings.labels)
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

    def _outcome(self, subject: ModelUnderTest, settings: Settings, clock: Clock) -> Outcome:
        if self._images is None:
            return with_doubts_of_the_file(
                subject, without_images.outcome_of(subject, settings, clock)
            )
        outcome = outcome_of(subject, settings, clock)
        with clock.unlimited():
            return proven(subject, settings, outcome)

    def _model(self, resolved: Resolved, models: int) -> None:
        clocks: dict[str, Clock] = {}

        def taken_in(output: str) -> ModelUnderTest:
            clocks[output] = self._clock()
            named = self._settings.model_copy(update={"logits": output})
            if self._images is None:
                with clocks[output].unlimited():
                    return synthetic_intake.take_in(resolved, named, clocks[output].cost)
            return take_in(resolved, self._images, named, clocks[output])

        try:
            subjects, left = heads.choose(resolved.model, self._settings, taken_in)
        except OutOfTime:
            clock = next(reversed(clocks.values()))
            self._found.scanned.append(reporting.stopped_early(resolved, self._settings, clock))
            return
        for item in left:
            self._found.leave_out(
                resolved.file, resolved.weights, item.output, item.reason, item.could_be_served
            )
        for output, subject in subjects.items():
            settings, clock = self._settings.model_copy(update={"logits": output}), clocks[output]
            self._part = 1 / (models * len(subjects))
            try:
                outcome = self._outcome(subject, settings, clock)
            except OutOfTime:
                report = reporting.stopped_early(resolved, self._settings, clock, output)
            else:
                images = self._images.name if self._images else None
                report = reporting.full(subject, output, images, self._settings, outcome, clock)
            self._found.scanned.append(report)
            self._done += self._part

    def run(self, model: object) -> Report:
        side = self._images.likely_side if self._images else None
        delivery = resolve_all(model, self._settings, side)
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
    images: Images | None = None,
    settings: Settings | None = None,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """Scan a classifier for backdoors, as `bdscan check` does.

    `model` is a path, an `hf://` or MLflow URI, or a live torch, Keras or scikit-learn model. Where
    it holds several things that could be served, each is scanned and the worst is reported.
    `images` is a path, an array, a list of Pillow images, or a pair of those and their labels.
    With none, a model can be ranked and accused, and is never `clean`.
    `options` are fields of `Settings` and override `settings`. `progress` is called in the caller's
    thread, with the name of the stage and the share of the work that is done. Bad input raises
    `ScanError`.
    """
    settings = with_options(settings, options)
    if not (progress is None or callable(progress)):
        raise ScanError("`progress` cannot be called. Pass a function of the stage and the share.")
    # A model may give NaN for any image. The report says so, and numpy need not.
    with np.errstate(all="ignore"), blas.one_thread():
        return _Scan(images, settings, progress).run(model)
