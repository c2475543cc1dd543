"""Run each detector on the benchmark models and keep what it finds.

    python -m benchmarks.search [--profile P] [--seed N] [--part tune|scored] [PATTERN ...]

Results are kept by detector, so after a change to one search `--again NAME` reruns that one alone.
First looks do not depend on the calibration. `--doubts` takes the further looks that the
reference lacks. Start one process a core.
"""

import argparse
import shutil
import time
from fnmatch import fnmatch
from itertools import groupby
from operator import itemgetter

import numpy as np

from bdscan.detectors.table import DETECTORS
from benchmarks import cache, calibrate, models
from benchmarks.runs import LOOKS, Run


def chosen(patterns: list[str], part: str | None) -> list[models.Model]:
    return [
        model
        for model in models.everything()
        if any(fnmatch(model.name, p) or p == model.group for p in patterns)
        and part in (None, "scored" if model.scored_only else "tune")
    ]


def add_options(parser: argparse.ArgumentParser) -> None:
    groups = ["small", "large", "published", "zoo", "field"]
    parser.add_argument("patterns", nargs="*", default=groups, help="of model names or groups")
    parser.add_argument("--profile", default="standard")
    parser.add_argument("--seed", type=int, nargs="+", default=[0])
    parser.add_argument("--part", choices=["tune", "scored"])


def _settle_doubts() -> None:
    known = {model.name: model for model in models.everything()}
    for (profile, name), missing in groupby(calibrate.missing_looks(), itemgetter(0, 1)):
        if name not in known:
            print(f"{name} is not in the cache.")
            continue
        run = Run(known[name], profile)
        with cache.claim(run.path("busy")) as mine:
            for *_, detector, number in missing if mine else ():
                run.look(detector, number)
                print(f"{name}, {profile}: {detector}, look {number + 1}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser)
    names = [detector.name for detector in DETECTORS]
    parser.add_argument("--only", choices=names, action="append", default=[], help="detectors")
    parser.add_argument("--again", choices=names, help="forget its results, and run only it")
    parser.add_argument("--extra", choices=names, help="run only it, even if a scan would not")
    parser.add_argument("--doubts", action="store_true")
    parser.add_argument("--largest", type=int, default=4096, help="side of the images")
    options = parser.parse_args()
    np.seterr(all="ignore")
    if options.doubts:
        return _settle_doubts()
    if options.again:
        shutil.rmtree(LOOKS / options.again, ignore_errors=True)
        options.only.append(options.again)
    for model in chosen(options.patterns, options.part):
        for seed in options.seed * (model.side <= options.largest):
            run, start = Run(model, options.profile, seed), time.process_time()
            with cache.claim(run.path("busy")) as mine:
                if mine and options.extra:
                    run.look(options.extra)
                elif mine:
                    run.first_looks(options.only)
            if (seconds := time.process_time() - start) > 0.2:
                print(f"{model.name} seed {seed}: {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
