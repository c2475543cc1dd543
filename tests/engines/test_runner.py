import multiprocessing
import sys

import numpy as np
import pytest

from bdscan.engines.ort import OrtEngine
from bdscan.engines.runner import Runner
from bdscan.errors import ScanError
from bdscan.graph.load import load
from bdscan.graph.network import open_model, prepare


def test_the_batch_halves_until_it_fits(planted, monkeypatch):
    network = prepare(open_model(load(planted.clean)), "nchw", (1, 12, 12))
    x = planted.x[:50, None] / np.float32(255)
    expected, real = OrtEngine(network).logits(x), Runner.run

    def limited(self, arrays):
        if len(arrays[0]) > room:
            raise RuntimeError("BFCArena: Failed to allocate memory for requested buffer of size 9")
        return real(self, arrays)

    monkeypatch.setattr(Runner, "run", limited)
    room = 10
    np.testing.assert_allclose(OrtEngine(network).logits(x), expected, atol=1e-4)
    room = 0
    with pytest.raises(ScanError, match="too small for one batch"):
        OrtEngine(network).logits(x)


@pytest.mark.skipif(sys.platform != "linux", reason="only there do programs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_process_that_is_forked_after_a_run_can_run_too(cnn):
    def run():
        OrtEngine(cnn, threads=2).logits(np.zeros((999, 3, 8, 8), np.float32))

    run()
    (child := multiprocessing.get_context("fork").Process(target=run)).start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
