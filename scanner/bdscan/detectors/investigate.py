"""Run the detectors, and run again, longer and on other images, those that leave a doubt."""

import zlib
from collections.abc import Callable, Sequence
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
from bdscan.search.samples import Goal

SECOND_EFFORT = 1.4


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
            name: scores.by_target(weights_of(name), [measured(r) for r in results])
            for name, results in self.looks.items()
            if named(name).reference == reference and name not in self.failed
        }


def weights_of(name: str) -> scores.Weights:
    return calibration().weights[named(name).scored_as]


def measured(result: Result) -> scores.Look:
    return [(item.goal.target, item.measurements) for item in result.evidence]


def to_run(context: SearchContext) -> list[Detector[Any]]:
    return [detector for detector in DETECTORS if detector.why_not(context) is None]


def for_look(context: SearchContext, name: str, leads: Sequence[Goal] = ()) -> SearchContext:
    """Each look has its own random numbers, so that no detector's result depends on another's.

    With `leads` it is the second.
    """
    stream = [context.settings.seed, zlib.crc32(name.encode()), bool(leads)]
    plan = replace(context.plan, effort=context.plan.effort * (SECOND_EFFORT if leads else 1))
    return replace(context, plan=plan, rng=np.random.default_rng(stream), leads=tuple(leads))


def leads_of(name: str, first: Result) -> list[Goal]:
    weights = weights_of(name)
    return [max(first.evidence, key=lambda e: scores.score(weights, e.measurements)).goal]


@dataclass(frozen=True)
class Investigation:
    context: SearchContext
    results: SearchResults
    announce: Callable[[str], None]
    expect: Callable[[float], None]
    """Told the forward passes that are still to come."""
    journal: Callable[[str, Cost], Journal]

    def _look(self, detector: Detector[Any], leads: Sequence[Goal], engine: Engine) -> None:
        name, before = detector.name, engine.cost.not_finite
        samples = replace(
            self.context.samples, journal=self.journal(name + "-again" * bool(leads), engine.cost)
        )
        context = for_look(replace(self.context, engine=engine, samples=samples), name, leads)
        self.announce(f"{'Looking again' if leads else 'Survey'}: {name}")
        survey = detector.survey(context)
        self.announce(f"Confirming: {name}")
        result = detector.confirm(context, survey)
        if engine.cost.not_finite > before:
            self.results.failed.add(name)
        self.results.looks.setdefault(name, []).append(result)

    def _stage(self, looks: Sequence[tuple[Detector[Any], Sequence[Goal]]]) -> None:
        self.expect(sum(d.cost(for_look(self.context, d.name, leads)) for d, leads in looks))
        run_together(self.context.engine, [partial(self._look, *look) for look in looks])

    def run(self) -> None:
        self._stage([(detector, ()) for detector in to_run(self.context)])
        profile, first = self.context.settings.profile, self.results.scores("standard")
        again = scores.in_doubt(first, calibration().band) if profile == "standard" else []
        again = [name for name in first if first[name]] if profile == "thorough" else again
        if again:
            self._stage([(named(n), leads_of(n, self.results.looks[n][0])) for n in again])
