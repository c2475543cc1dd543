from bdscan.graph.network import open_model, prepare
from tests.graphs import build


def network_of(body):
    """For colour images of 8 pixels."""
    return prepare(open_model(build(body, ["N", 3, 8, 8])), "nchw", (3, 8, 8))
