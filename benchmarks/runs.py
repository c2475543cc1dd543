"""What the detectors found on one benchmark model, kept by detector outside the checkout."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from bdscan.detectors import investigate
from bdscan.detectors.base import Result, SearchContext
from bdscan.detectors.table import named
from bdscan.scanning import inconclusive
from bdscan.scanning.examine import context_of
from bdscan.scanning.intake import take_in
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.settings import Settings
from benchmarks import cache, models
from benchmarks.paths import CACHE

LOOKS = CACHE / "looks"


@dataclass(frozen=True)
class Intake:
    detectors: list[str]
    """Those that apply. Empty if the model cannot be searched."""
    doubts: list[str]
    traits: dict[str, float]


@dataclass(frozen=True)
class Look:
    result: Result
    failed: bool
    forward_images: int
    gradient_images: int


@dataclass
class Run:
    """One model under one profile and seed, with no preprocessing flags."""

    model: models.Model
    profile: str = "standard"
    seed: int = 0

    @property
    def settings(self) -> Settings:
        return Settings(profile=self.profile, seed=self.seed, threads=1)

    @cached_property
    def subject(self) -> ModelUnderTest:
        return take_in(self.model.path, self.model.images, self.settings)

    @cached_property
    def context(self) -> SearchContext:
        return context_of(self.subject, self.settings)

    def path(self, name: str, number: int = 0) -> Path:
        """Looks are numbered from 0."""
        file = f"{self.model.name}{'-again' * number}.pickle"
        return LOOKS / name / f"{self.profile}-{self.seed}" / file

    def _intake(self) -> Intake:
        subject = self.subject
        if doubts := list(inconclusive.against_searching(subject)):
            return Intake([], doubts, {})
        doubts = list(inconclusive.about_coverage(subject, self.settings))
        names = [detector.name for detector in investigate.to_run(self.context)]
        return Intake(names, doubts, inconclusive.traits(subject))

    def look(self, name: str, number: int = 0) -> Look:
        def compute() -> Look:
            earlier = [self.look(name, before).result for before in range(number)]
            context, cost = (
                investigate.for_look(self.context, name, earlier),
                self.context.engine.cost,
            )
            before, detector = replace(cost), named(name)
            result = detector.confirm(context, detector.survey(context))
            spent = [vars(cost)[n] - vars(before)[n] for n in ("forward_images", "gradient_images")]
            return Look(result, cost.not_finite > before.not_finite, *spent)

        return cache.kept(self.path(name, number), compute)

    def first_looks(self, only: Collection[str] = ()) -> None:
        if only and all(self.path(name).exists() for name in only):
            return
        for name in cache.kept(self.path("intake"), self._intake).detectors:
            if name in only or not only:
                self.look(name)

    @property
    def intake(self) -> Intake | None:
        return cache.read(self.path("intake"))

    @property
    def finished(self) -> bool:
        return bool(self.intake) and all(self.path(n).exists() for n in self.intake.detectors)

    def results(self) -> investigate.SearchResults:
        """As a scan would have them. Further looks are taken where the verdict is in doubt."""
        first = {name: self.look(name) for name in self.intake.detectors}
        failed = {name for name, look in first.items() if look.failed}
        results = investigate.SearchResults({n: [look.result] for n, look in first.items()}, failed)
        for names in investigate.further_rounds(results, self.settings):
            for name in names:
                results.looks[name].append(self.look(name, len(results.looks[name])).result)
        return results
