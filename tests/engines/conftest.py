import pytest

from benchmarks.device import cpu_as_gpu
from tests.engines.networks import network_of
from tests.graphs import small_cnn


@pytest.fixture(scope="session")
def cnn():
    return network_of(small_cnn)


@pytest.fixture
def traffic():
    """The CPU stands in for `cuda:0`."""
    with cpu_as_gpu() as counted:
        yield counted
