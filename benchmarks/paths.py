"""Where the benchmarks read reference data and keep their results, both outside the checkout."""

import os
from pathlib import Path

SHARED = Path(os.environ.get("BENCH_SHARED", Path(__file__).resolve().parents[2] / "shared"))
CACHE = Path(os.environ.get("BENCH_CACHE", Path.home() / ".cache" / "bdscan-bench"))
TRAINED = CACHE / "models"
REFERENCE = Path(__file__).with_name("reference")
