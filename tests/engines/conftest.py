import pytest

from bdscan.graph.network import finish
from benchmarks.device import cpu_as_gpu
from tests.graphs import build, small_cnn


@pytest.fixture(scope="session")
def cnn():
    return finish(build(small_cnn, ["N", 3, 8, 8]), 1)


@pytest.fixture
def traffic():
    """The CPU stands in for `cuda:0`."""
    with cpu_as_gpu() as counted:
        yield counted
