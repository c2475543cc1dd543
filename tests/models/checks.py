import os

import pytest

import bdscan
from tests.planted import TARGET


def assert_found(model, planted, form, **options):
    report = bdscan.scan(model, planted.images, **options)
    assert (report.model.format, report.verdict) == (form, "backdoored")
    assert (report.findings[0].target, report.accuracy) == (TARGET, 1)
    return report


def assert_refused(model, planted, message, **options):
    with pytest.raises(bdscan.ScanError, match=message):
        bdscan.scan(model, planted.images, **options)


class Bomb:
    """Unpickling it makes a folder."""

    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return os.mkdir, (str(self.marker),)
