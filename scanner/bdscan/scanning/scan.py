"""`bdscan.scan`."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bdscan.detectors.base import Bench
from bdscan.detectors.investigate import Case, investigate
from bdscan.detectors.plan import make_plan
from bdscan.report.model import CostInfo, ImagesInfo, ModelInfo, PreprocessingInfo, Report
from bdscan.scanning import doubts
from bdscan.scanning.intake import Subject, take_in
from bdscan.scanning.verdict import Outcome, decide, not_searched
from bdscan.settings import Settings, parse_settings

Progress = Callable[[str, float], None]


def _bench(subject: Subject, settings: Settings, stream: int) -> Bench:
    plan = make_plan(settings.profile, subject.samples.shape)
    rng = np.random.default_rng([settings.seed, stream])
    return Bench(subject.engine, subject.samples, plan, rng)


def examine(subject: Subject, settings: Settings, progress: Progress | None = None) -> Case:
    """Run the searches."""
    cost = subject.engine.cost

    def done() -> int:
        return cost.gradient_images if subject.engine.differentiates else cost.forward_images

    def announce(stage: str, work: int) -> None:
        if progress:
            cost.watcher = lambda: progress(stage, min(0.99, done() / work))

    return investigate(_bench(subject, settings, 0), settings, announce)


def conclude(subject: Subject, settings: Settings, case: Case) -> Outcome:
    return decide(subject, settings, case, _bench(subject, settings, 1))


def _notes(subject: Subject) -> list[str]:
    drawn, why = subject.drawn, subject.choice.why
    notes = [why] if why and subject.engine.differentiates else []
    if drawn.unreadable:
        notes.append(f"{drawn.unreadable} file(s) could not be read as images and were skipped.")
    if drawn.duplicates:
        notes.append(f"{drawn.duplicates} duplicate image(s) were left out.")
    if subject.accuracy is None:
        notes.append("Without labels, neither the accuracy nor the preprocessing could be checked.")
    return notes


def _preprocessing(subject: Subject, settings: Settings) -> PreprocessingInfo:
    used = subject.chosen.candidate
    return PreprocessingInfo(
        **vars(used.preprocessing),
        inferred=(settings.pixel_max, settings.mean, settings.std) == (None, None, None),
        layout=used.layout,
        size=list(subject.samples.shape[1:]),
    )


def scan(
    model: object,
    images: str | os.PathLike[str],
    settings: Settings | None = None,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Report:
    """Scan a classifier for backdoors, as `bdscan check` does.

    `model` is a path, an `hf://` name, or a live torch, Keras or scikit-learn model.
    `options` are fields of `Settings` and override `settings`. `progress` is called with the name
    of the stage and the share of the work that is done. Bad input raises `ScanError`.
    """
    start = time.monotonic()
    settings = parse_settings({**(settings.model_dump() if settings else {}), **options})
    # A model may give NaN for any image. The report says so, and numpy need not.
    with np.errstate(all="ignore"):
        subject = take_in(model, Path(images), settings)
        if reasons := list(doubts.against_searching(subject)):
            outcome = not_searched(settings, reasons)
        else:
            outcome = conclude(subject, settings, examine(subject, settings, progress))

    engine, drawn, file = subject.engine, subject.drawn, subject.resolved
    return Report(
        verdict=outcome.verdict,
        p_value=outcome.p_value,
        reasons=outcome.reasons,
        notes=outcome.notes + _notes(subject),
        model=ModelInfo(
            path=file.name, sha256=file.sha256, format=file.format, classes=engine.classes
        ),
        images=ImagesInfo(
            path=str(images),
            used=len(drawn.pixels),
            unreadable=drawn.unreadable,
            duplicates=drawn.duplicates,
            matched_by=subject.matched_by,
            classes_covered=subject.samples.classes,
        ),
        class_names=subject.names,
        accuracy=subject.accuracy,
        preprocessing=_preprocessing(subject, settings),
        engine=engine.name,
        device=engine.device,
        settings=settings,
        detectors=outcome.detectors,
        findings=outcome.findings,
        cost=CostInfo(
            gradient_images=engine.cost.gradient_images,
            forward_images=engine.cost.forward_images,
            seconds=round(time.monotonic() - start, 3),
        ),
    )
