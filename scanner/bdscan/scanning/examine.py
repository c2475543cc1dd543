"""Run the detectors on one model, and decide."""

import hashlib
import logging
from dataclasses import replace
from importlib.metadata import version

import numpy as np

from bdscan.detectors import graph, investigate, sweep
from bdscan.detectors.base import SearchContext
from bdscan.detectors.case import SearchResults
from bdscan.detectors.plan import Plan, make_plan
from bdscan.scanning import findings, inconclusive
from bdscan.scanning.clock import Clock, OutOfTime
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.scanning.verdict import Outcome, by_the_graph, decide, not_searched
from bdscan.search.journal import Journal
from bdscan.settings import Settings
from bdscan.support import files


def bench_of(subject: ModelUnderTest, settings: Settings, stream: int = 0) -> SearchContext:
    on_pixels = subject.engine.bounded
    plan = make_plan(settings.profile, subject.samples.shape) if on_pixels else Plan(restarts=False)
    rng = np.random.default_rng([settings.seed, stream])
    return SearchContext(subject.engine, subject.samples, plan, rng)


def _journal(subject: ModelUnderTest, settings: Settings) -> Journal:
    samples, engine = subject.samples, subject.engine
    asked = settings.model_dump_json(exclude={"time_limit", "threads", "alpha", "convert_timeout"})
    key = hashlib.sha256(f"{version('bdscan')} {subject.resolved.sha256} {asked}".encode())
    for array in (samples.pool, samples.labels, samples.logits):
        key.update(np.ascontiguousarray(array).data)
    return Journal(files.cache_folder() / "scans" / key.hexdigest(), engine.cost)


def examine(
    subject: ModelUnderTest, settings: Settings, clock: Clock | None = None
) -> SearchResults:
    """Run the searches. With a clock they report to it, and a stopped run can be resumed."""
    bench, case = bench_of(subject, settings), SearchResults()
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


def conclude(subject: ModelUnderTest, settings: Settings, case: SearchResults) -> Outcome:
    return decide(subject, settings, case, bench_of(subject, settings, 1))


def _read_the_graph(subject: ModelUnderTest, settings: Settings) -> Outcome:
    if settings.profile == "paper" or "default" not in settings.detectors or not subject.chosen:
        return Outcome()
    networks = [subject.network, *subject.other_outputs]
    return by_the_graph(subject, graph.inspect(networks, subject.samples, subject.engine.cost))


def outcome_of(subject: ModelUnderTest, settings: Settings, clock: Clock) -> Outcome:
    if reasons := list(inconclusive.against_searching(subject)):
        return not_searched(settings, reasons)
    with clock.unlimited():
        wiring = _read_the_graph(subject, settings)
    case = examine(subject, settings, clock)
    stop = Outcome(
        doubts=[inconclusive.about_stopping(subject, case, clock)] if case.stopped else []
    )
    left = clock.left() if case.stopped else None
    with clock.unlimited():
        searches = conclude(subject, settings, case)
    return replace(
        stop + (wiring + searches if wiring.findings else searches + wiring),
        covered=sorted(case.covered),
        fragility=findings.fragility(case, settings, subject.engine.classes),
        seconds_left=left,
    )
