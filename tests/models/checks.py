import os

import numpy as np
import pytest

import bdscan
from bdscan.graph.trace import run
from bdscan.models.resolve import resolve_all
from tests.planted import TARGET


def assert_found(model, planted, form, **options):
    report = bdscan.scan(model, planted.images, profile="quick", **options)
    assert (report.model.format, report.verdict) == (form, "backdoored")
    assert (report.findings[0].target, report.accuracy) == (TARGET, 1)
    return report


def assert_refused(model, planted, message, **options):
    with pytest.raises(bdscan.ScanError, match=message):
        bdscan.scan(model, planted.images, **options)


def delivered(model, **options):
    return resolve_all(model, bdscan.Settings(**options), 12)


def has_backdoor(resolved, planted):
    """Whether a picture of class 0 goes to the target once it carries the planted key."""
    shape = [1, *resolved.model.graph.inputs[0].shape[1:]]
    plain = planted.x[0] / np.float32(255)
    answers = run(resolved.model, [x.reshape(shape) for x in (plain, plain + planted.key / 5)])
    before, after = (scores.argmax() for scores, *_ in answers)
    assert before == 0
    return after == TARGET


class Bomb:
    """Unpickling it makes a folder."""

    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return os.mkdir, (str(self.marker),)
