"""Run the detectors on one model, and decide."""

import hashlib
import logging
from dataclasses import replace
from functools import cache
from importlib.metadata import version

import numpy as np

from bdscan.detectors.base import SearchContext
from bdscan.detectors.investigate import Investigation, SearchResults
from bdscan.detectors.plan import Plan
from bdscan.engines.choose import GradientLost
from bdscan.graph import layers
from bdscan.inference import calibration
from bdscan.scanning import baseline, inconclusive
from bdscan.scanning.clock import Clock, OutOfTime
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.scanning.verdict import Outcome, decide, not_searched
from bdscan.search.journal import Journals
from bdscan.search.route import RouteMeter
from bdscan.search.surrogate import Surrogate
from bdscan.settings import Settings
from bdscan.support import files


def context_of(subject: ModelUnderTest, settings: Settings, stream: int = 0) -> SearchContext:
    engine, samples = subject.engine, subject.samples
    plan = Plan.of(settings.profile, samples.shape) if engine.bounded else Plan(0)
    networks = [subject.network, *subject.other_outputs] if engine.bounded else []
    rng = np.random.default_rng([settings.seed, stream])
    meters = cache(lambda: RouteMeter(engine, samples)), cache(lambda: Surrogate(samples))
    dense = engine.bounded and layers.is_dense(subject.network)
    return SearchContext(engine, samples, plan, rng, settings, *meters, networks, dense)


def _journals(subject: ModelUnderTest, settings: Settings) -> Journals:
    samples = subject.samples
    asked = settings.model_dump_json(exclude={"time_limit", "threads", "alpha", "convert_timeout"})
    code = f"{version('bdscan')} {files.sha256(calibration.PATH)}"
    key = hashlib.sha256(f"{code} {subject.resolved.sha256} {asked}".encode())
    for array in (samples.pool, samples.labels, samples.logits):
        key.update(np.ascontiguousarray(array).data)
    return Journals(files.cache_folder() / "scans" / key.hexdigest())


def examine(subject: ModelUnderTest, settings: Settings, clock: Clock) -> SearchResults:
    """Run the searches. They report to the clock, and a stopped run can be resumed."""
    results, journals = SearchResults(), _journals(subject, settings)
    if journals.resumed:
        logging.getLogger("bdscan").info("Resuming an earlier run of this scan.")
    clock.start_searching()
    context = context_of(subject, settings)
    try:
        Investigation(context, results, clock.announce, clock.expect, journals.open).run()
    except OutOfTime:
        journals.save()
        results.stopped = True
    except GradientLost:  # the engine now gives scores only, and the report says why
        journals.discard()
        return examine(subject, settings, clock)
    except KeyboardInterrupt:
        journals.save()
        raise
    else:
        journals.discard()
    return results


def outcome_of(subject: ModelUnderTest, settings: Settings, clock: Clock) -> Outcome:
    if reasons := list(inconclusive.against_searching(subject)):
        return not_searched(settings, reasons)
    trusted = baseline.open_baseline(subject, settings) if settings.baseline else None
    results = examine(subject, settings, clock)
    stop = [inconclusive.about_stopping(results, clock)] if results.stopped else []
    left = clock.left() if results.stopped else None
    with clock.unlimited():
        shifts = trusted and baseline.compare(subject, trusted, results)
        outcome = decide(subject, context_of(subject, settings, 1), results, shifts)
    return replace(outcome, doubts=stop + outcome.doubts, seconds_left=left)
