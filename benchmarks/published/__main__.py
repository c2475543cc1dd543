"""Bring the models of published.json into the cache.

    python -m benchmarks.published CLONES [PATTERN ...]

CLONES holds git clones, bare or not, as OWNER/REPO. Those that it lacks are listed at the end.
Keras and TFLite files need the `tensorflow` extra, and PyTorch weights the `torch` extra. A model
that misses its row's accuracy is left out. The exit code is 1 unless all are in the cache.
"""

import argparse
import sys
from pathlib import Path

from bdscan.errors import ScanError
from benchmarks import cache
from benchmarks.paths import CACHE
from benchmarks.published import rows
from benchmarks.published.build import build
from benchmarks.published.clones import missing


def _truth(row: rows.Row) -> Path:
    return CACHE / "published" / row["name"] / "truth.json"


def _add(row: rows.Row, clones: Path) -> str:
    try:
        reached = build(row, clones, _truth(row).parent)
    except (rows.LeftOut, ScanError) as reason:
        return f"left out: {reason}"
    return f"accuracy {reached:.3f}, listed {row['accuracy']:.3f}"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clones", type=Path)
    parser.add_argument("patterns", nargs="*", default=["*"], help="of model names, or a split")
    options = parser.parse_args(arguments)
    if not (chosen := rows.chosen(options.patterns)):
        parser.error("no model of published.json matches")
    to_clone: set[str] = set()
    for row in (row for row in chosen if not _truth(row).exists()):
        if absent := missing(row, options.clones):
            to_clone |= absent
            continue
        with cache.claim(_truth(row)) as mine:
            if mine:
                print(f"{row['name']}: {_add(row, options.clones)}", flush=True)
    if to_clone:
        print("Still to be cloned:")
    for name in sorted(to_clone):
        print(f"git clone --bare https://github.com/{name} {options.clones / name}")
    done = sum(_truth(row).exists() for row in chosen)
    print(f"{done} of {len(chosen)} are in the cache.")
    return int(done < len(chosen))


if __name__ == "__main__":
    sys.exit(main())
