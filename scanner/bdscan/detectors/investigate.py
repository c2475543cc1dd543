"""Run the detectors, and run again, longer and on other images, those that leave a doubt."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bdscan.detectors.base import Detector, Result, SearchContext
from bdscan.detectors.table import DETECTORS, named
from bdscan.engines.base import Cost, Engine
from bdscan.engines.sharing import run_together
from bdscan.inference import scores
from bdscan.inference.calibration import calibration
from bdscan.search.journal import Journal
from bdscan.settings import Settings
from bdscan.support import runtime

LATER_EFFORT = 1.4
# Each holds its own batch of stamped images.
_MOST_AT_ONCE = 4

FURTHER_ROUNDS = 2
"""How often a verdict that is in doubt sends detectors to look again."""


@dataclass
class SearchResults:
    """It is filled in as the searches go, so that a scan that is stopped keeps what it knows."""

    looks: dict[str, list[Result]] = field(default_factory=dict)
    """By detector."""
    failed: set[str] = field(default_factory=set)
    """The detectors for which the model gave NaN or infinity."""
    stopped: bool = False

    def scores(self, reference: str) -> dict[str, dict[int, float]]:
        """Of the sound detectors that share this reference."""
        return {
            name: scores.by_target(weights_of(name, results), [measured(r) for r in results])
            for name, results in self.looks.items()
            if named(name).reference == reference and name not in self.failed
        }


def weights_of(name: str, looks: Sequence[Result]) -> scores.Weights:
    large = any(item.measurements.get("large") for look in looks for item in look.evidence)
    return calibration().weights[named(name).weights_name(large=large)]


def measured(result: Result) -> scores.Look:
    return [(item.goal.target, item.measurements) for item in result.evidence]


def to_run(context: SearchContext) -> list[Detector[Any]]:
    return [detector for detector in DETECTORS if detector.why_not(context) is None]


def for_look(context: SearchContext, name: str, earlier: Sequence[Result] = ()) -> SearchContext:
    """Each look has its own random numbers, so that no detector's result depends on another's.

    A later one is longer, and keeps the best suspect of the `earlier` ones.
    """
    rng = np.random.default_rng([context.settings.seed, zlib.crc32(name.encode()), len(earlier)])
    if not earlier:
        return replace(context, rng=rng)
    weights = weights_of(name, earlier)
    evidence = [item for result in earlier for item in result.evidence]
    lead = max(evidence, key=lambda item: scores.score(weights, item.measurements)).goal
    plan = replace(context.plan, effort=context.plan.effort * LATER_EFFORT)
    return replace(context, plan=plan, rng=rng, leads=(lead,))


def further_rounds(results: SearchResults, settings: Settings) -> Iterator[list[str]]:
    """The detectors that look again. A round's looks must be in `results` before the next."""
    for number in range(FURTHER_ROUNDS):
        found = results.scores("standard")
        if settings.profile == "thorough" and not number:
            yield [name for name, own in found.items() if own]
        else:
            yield scores.in_doubt(found, calibration().band)


def _at_once(settings: Settings) -> int:
    """The looks that share a CPU. Under a time limit one finished look is worth more than parts."""
    if settings.time_limit is not None:
        return 1
    return min(settings.threads or runtime.usable_cores(), _MOST_AT_ONCE)


@dataclass(frozen=True)
class Investigation:
    context: SearchContext
    results: SearchResults
    announce: Callable[[str], None]
    expect: Callable[[float], None]
    """Told the forward passes that are still to come."""
    journal: Callable[[str, Cost], Journal]

    def _look(self, detector: Detector[Any], engine: Engine) -> None:
        name, before = detector.name, engine.cost.not_finite
        earlier = self.results.looks.get(name, [])
        journal = self.journal(name + "-again" * len(earlier), engine.cost)
        samples = replace(self.context.samples, journal=journal)
        context = for_look(replace(self.context, engine=engine, samples=samples), name, earlier)
        self.announce(f"{'Looking again' if earlier else 'Survey'}: {name}")
        survey = detector.survey(context)
        self.announce(f"Confirming: {name}")
        result = detector.confirm(context, survey)
        if engine.cost.not_finite > before:
            self.results.failed.add(name)
        self.results.looks.setdefault(name, []).append(result)

    def _round(self, detectors: Sequence[Detector[Any]]) -> None:
        if not detectors:
            return
        earlier = self.results.looks
        self.expect(
            sum(d.cost(for_look(self.context, d.name, earlier.get(d.name, []))) for d in detectors)
        )
        try:
            looks = [partial(self._look, detector) for detector in detectors]
            run_together(self.context.engine, looks, _at_once(self.context.settings))
        finally:  # which of them ended first must not show in a report
            self.results.looks = {d.name: earlier[d.name] for d in DETECTORS if d.name in earlier}

    def run(self) -> None:
        self._round(to_run(self.context))
        for names in further_rounds(self.results, self.context.settings):
            self._round([named(name) for name in names])
