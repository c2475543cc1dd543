"""Run each detector on the benchmark models and keep what it finds.

    python -m benchmarks.search [--profile P] [--seed N] [--part tune|scored] [PATTERN ...]

Results are kept by detector, so after a change to one search `--again NAME` reruns that one alone.
First looks do not depend on the calibration. `--second` adds the second looks that the shipped
calibration calls for. Start one process a core.
"""

import argparse
import shutil
import time
from fnmatch import fnmatch
from functools import partial

import numpy as np

from bdscan.detectors.table import DETECTORS
from benchmarks import cache, models
from benchmarks.runs import LOOKS, Run

# A reference model is scored by weights that were fitted without it, which may call for a second
# look where the shipped ones only nearly do.
_SLACK = 0.3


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser)
    names = [detector.name for detector in DETECTORS]
    parser.add_argument("--again", choices=names, help="forget this detector's results first")
    parser.add_argument("--only", choices=names, help="run this one, even if a scan would not")
    parser.add_argument("--second", action="store_true")
    parser.add_argument("--largest", type=int, default=4096, help="side of the images")
    options = parser.parse_args()
    if options.again:
        shutil.rmtree(LOOKS / options.again, ignore_errors=True)
    np.seterr(all="ignore")
    for model in chosen(options.patterns, options.part):
        for seed in options.seed * (model.side <= options.largest):
            run, start = Run(model, options.profile, seed), time.process_time()
            with cache.claim(run.path("busy")) as mine:
                if mine:
                    (partial(run.look, options.only) if options.only else run.first_looks)()
                    if options.second:
                        run.second_looks(_SLACK)
            if (seconds := time.process_time() - start) > 0.2:
                print(f"{model.name} seed {seed}: {seconds:.0f} s", flush=True)


if __name__ == "__main__":
    main()
