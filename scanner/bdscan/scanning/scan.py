import numpy as np
from bdscan.detectors.base import Bench
from bdscan.detectors.investigate import investigate
from bdscan.detectors.plan import make_plan
from bdscan.scanning import doubts
def examine(subject, settings):
    if any(doubts.against_searching(subject)): return None
    bench = Bench(subject.engine, subject.samples, make_plan(settings.profile, subject.samples.shape), np.random.default_rng([settings.seed, 0]))
    return investigate(bench, settings, lambda *a: None)
