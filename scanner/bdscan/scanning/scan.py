"""`bdscan.scan`."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from bdscan.report.model import Report
from bdscan.scanning import reporting
from bdscan.scanning.clock import Clock, OutOfTime, Progress
from bdscan.scanning.examine import outcome_of
from bdscan.scanning.intake import take_in
from bdscan.settings import Settings, parse_settings


def with_options(settings: Settings | None, options: dict[str, Any]) -> Settings:
    return parse_settings({**(settings.model_dump() if settings else {}), **options})


def scan(
    model: object,
    images: str | os.PathLike[str],
    settings: Settings | None = None,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """Scan a classifier for backdoors, as `bdscan check` does.

    `model` is a path, an `hf://` or MLflow URI, or a live torch, Keras or scikit-learn model.
    `options` are fields of `Settings` and override `settings`. `progress` is called with the name
    of the stage and the share of the work that is done. Bad input raises `ScanError`.
    """
    settings = with_options(settings, options)
    clock = Clock(settings.time_limit, progress)
    # A model may give NaN for any image. The report says so, and numpy need not.
    with np.errstate(all="ignore"):
        try:
            subject = take_in(model, Path(images), settings, clock)
            outcome = outcome_of(subject, settings, clock)
            return reporting.full(subject, Path(images), settings, outcome, clock)
        except OutOfTime:
            return reporting.stopped_early(model, settings, clock)
