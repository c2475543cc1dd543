"""Run the scan's searches on the benchmark models and keep what they find.

    python -m benchmarks.search [--profile P] [--seed N] [--part tune|scored] [PATTERN ...]

The searches do not depend on the calibration, so `benchmarks.calibrate` and `benchmarks.score`
both start from these results. Start one process a core. After changing a search, delete the
folder `cases` in the cache.
"""

import argparse
import time
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import partial
from pathlib import Path

from bdscan.detectors.case import SearchResults
from bdscan.engines.base import Cost
from bdscan.scanning import inconclusive
from bdscan.scanning.examine import examine
from bdscan.scanning.intake import take_in
from bdscan.settings import Settings
from benchmarks import cache, models
from benchmarks.paths import CACHE


@dataclass(frozen=True)
class Searched:
    case: SearchResults | None
    cost: Cost
    cpu_seconds: float


def settings(profile: str, seed: int) -> Settings:
    """The defaults: no preprocessing flags."""
    return Settings(profile=profile, seed=seed, threads=1)


def _path(model: models.Model, profile: str, seed: int) -> Path:
    return CACHE / "cases" / f"{profile}-{seed}" / f"{model.name}.pickle"


def _search(model: models.Model, chosen: Settings) -> tuple[SearchResults | None, Cost, float]:
    start = time.process_time()
    subject = take_in(model.path, model.images, chosen)
    case = None if any(inconclusive.against_searching(subject)) else examine(subject, chosen)
    return case, subject.engine.cost, time.process_time() - start


def stored(model: models.Model, profile: str = "standard", seed: int = 0) -> Searched | None:
    result = cache.read(_path(model, profile, seed))
    return result and Searched(*result)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help="of model names or groups")
    parser.add_argument("--profile", default="standard")
    parser.add_argument("--seed", type=int, nargs="+", default=[0])
    parser.add_argument("--part", choices=["tune", "scored"])
    options = parser.parse_args()
    for model in models.everything():
        wanted = any(fnmatch(model.name, p) or p == model.group for p in options.patterns)
        if wanted and options.part in (None, "scored" if model.scored_only else "tune"):
            for seed in options.seed:
                search = partial(_search, model, settings(options.profile, seed))
                if cache.fill(_path(model, options.profile, seed), search):
                    seconds = stored(model, options.profile, seed).cpu_seconds
                    print(f"{model.name} seed {seed}: {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
