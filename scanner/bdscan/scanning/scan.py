"""`bdscan.scan`."""

import hashlib
import logging
import os
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from bdscan import files
from bdscan.detectors import investigate, sweep
from bdscan.detectors.base import Bench
from bdscan.detectors.case import Case
from bdscan.detectors.plan import Plan, make_plan
from bdscan.report.model import Report
from bdscan.scanning import doubts, reporting, wired
from bdscan.scanning.clock import Clock, OutOfTime, Progress
from bdscan.scanning.intake import take_in
from bdscan.scanning.subject import Subject
from bdscan.scanning.verdict import Outcome, by_the_graph, decide, not_searched
from bdscan.search.journal import Journal
from bdscan.settings import Settings, parse_settings


def bench_of(subject: Subject, settings: Settings, stream: int = 0) -> Bench:
    on_pixels = subject.engine.bounded
    plan = make_plan(settings.profile, subject.samples.shape) if on_pixels else Plan(restarts=False)
    rng = np.random.default_rng([settings.seed, stream])
    return Bench(subject.engine, subject.samples, plan, rng)


def _journal(subject: Subject, settings: Settings) -> Journal:
    samples, engine = subject.samples, subject.engine
    asked = settings.model_dump_json(exclude={"time_limit", "threads", "alpha", "convert_timeout"})
    key = hashlib.sha256(f"{version('bdscan')} {subject.resolved.sha256} {asked}".encode())
    for array in (samples.pool, samples.labels, samples.logits):
        key.update(np.ascontiguousarray(array).data)
    return Journal(files.cache_folder() / "scans" / key.hexdigest(), engine.cost)


def examine(subject: Subject, settings: Settings, clock: Clock | None = None) -> Case:
    """Run the searches. With a clock they report to it, and a stopped run can be resumed."""
    bench, case = bench_of(subject, settings), Case()
    journal = _journal(subject, settings) if clock else Journal()
    bench, clock = replace(bench, samples=replace(bench.samples, journal=journal)), clock or Clock()
    sources, targets = len(bench.samples.classes), len(bench.samples.targets)
    if subject.engine.differentiates:
        clock.expect(investigate.work(bench.plan, settings, sources, targets))
    else:
        clock.expect(0, sweep.work(targets))
    if journal.resumed:
        logging.getLogger("bdscan").info("Resuming an earlier run of this scan.")
    clock.start_searching()
    try:
        investigate.Investigation(bench, settings, case, clock.announce).run()
    except OutOfTime:
        journal.save()
        case.stopped = True
    except KeyboardInterrupt:
        journal.save()
        raise
    else:
        journal.discard()
    return case


def conclude(subject: Subject, settings: Settings, case: Case) -> Outcome:
    return decide(subject, settings, case, bench_of(subject, settings, 1))


def _read_the_graph(subject: Subject, settings: Settings) -> Outcome:
    if settings.profile == "paper" or "default" not in settings.detectors or not subject.chosen:
        return Outcome()
    networks = [subject.network, *subject.other_outputs]
    return by_the_graph(subject, wired.inspect(networks, subject.samples, subject.engine.cost))


def scan_subject(subject: Subject, images: Path, settings: Settings, clock: Clock) -> Report:
    if reasons := list(doubts.against_searching(subject)):
        outcome = not_searched(settings, reasons)
        return reporting.full(subject, images, settings, Case(), outcome, clock)
    with clock.unlimited():
        graph = _read_the_graph(subject, settings)
    case = examine(subject, settings, clock)
    stop = Outcome(doubts=[doubts.about_stopping(subject, case, clock)] if case.stopped else [])
    left = clock.left() if case.stopped else None
    with clock.unlimited():
        searches = conclude(subject, settings, case)
    outcome = stop + (graph + searches if graph.findings else searches + graph)
    return reporting.full(subject, images, settings, case, outcome, clock, left)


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
            return scan_subject(subject, Path(images), settings, clock)
        except OutOfTime:
            return reporting.stopped_early(model, settings, clock)
