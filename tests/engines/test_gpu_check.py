"""`bdscan gpu-check`, with the CPU in the place of a GPU."""

import pytest

from bdscan.engines.runner import Runner


@pytest.fixture(autouse=True)
def _briefly(monkeypatch):
    monkeypatch.setattr("bdscan.engines.comparison._SECONDS", 0)
    monkeypatch.setattr("bdscan.engines.comparison._MOST_TIMED", 8)


def test_a_sound_device_passes(bdscan_cli, traffic, planted):
    for arguments in ([], [planted.clean, "--images", planted.images]):
        code, out, _ = bdscan_cli("gpu-check", *arguments)
        assert (code, out.count("ok  "), out.count("images a second")) == (0, 5, 2)
    assert traffic.batches["gradient"]


@pytest.mark.parametrize("factor", [1.1, float("nan")])
def test_a_device_with_wrong_gradients_fails(bdscan_cli, traffic, monkeypatch, factor):
    run = Runner.run

    def faulty(self, inputs):
        scores, *others = run(self, inputs)
        return [scores, *(other * (1 if self._device == "cpu" else factor) for other in others)]

    monkeypatch.setattr(Runner, "run", faulty)
    code, out, errors = bdscan_cli("gpu-check")
    assert (code, "ok       scores" in out, "differs  masked gradients" in out) == (2, True, True)
    assert "Scan with --device cpu" in errors


def test_with_no_gpu_it_says_what_to_do(bdscan_cli, monkeypatch):
    monkeypatch.setattr(
        "bdscan.support.runtime.cuda_trouble", lambda _: "there is no NVIDIA driver"
    )
    code, _, errors = bdscan_cli("gpu-check")
    assert (code, "nvidia-smi must work" in errors) == (2, True)
