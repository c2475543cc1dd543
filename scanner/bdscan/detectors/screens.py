"""Order the targets at a cost that does not grow with their number. No screen clears a target."""

import numpy as np

from bdscan.detectors.base import SearchContext
from bdscan.search import bank
from bdscan.search.samples import sample_batches
from bdscan.triggers.base import Trigger


def likeliest(context: SearchContext, triggers: Trigger, images: int) -> list[int]:
    """The targets, by how far some of these random triggers move images towards them."""
    samples = context.samples
    [index] = sample_batches(samples.search, [samples.from_everywhere(-1)], images, context.rng)
    closed = np.nan_to_num(bank.responses(context.engine, samples, triggers, index).mean(1))
    top = np.quantile(closed, 0.9, axis=0)
    return sorted(samples.targets, key=lambda target: -top[target])
