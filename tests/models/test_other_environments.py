"""JAX and Paddle, which `make test-converters` installs in environments of their own."""

import subprocess
from pathlib import Path

import pytest

from bdscan.support import extras
from tests.models.checks import assert_found, assert_refused

FLAX = """
from flax import linen

class Net(linen.Module):
    @linen.compact
    def __call__(self, x):
        hidden = linen.relu(linen.Dense(7)(x.reshape(x.shape[0], -1)))
        return linen.Dense(6, use_bias=False)(hidden)

if __name__ == "__main__":
    import sys, numpy as np
    from flax.serialization import to_bytes

    w = np.load(sys.argv[1])
    layers = {"Dense_0": {"kernel": w["w1"], "bias": w["b1"]}, "Dense_1": {"kernel": w["w2"]}}
    open("model.msgpack", "wb").write(to_bytes({"params": layers}))
"""
PADDLE = """
import sys, numpy as np, paddle
from paddle import nn

w = np.load(sys.argv[1])
net = nn.Sequential(nn.Flatten(), nn.Linear(144, 7), nn.ReLU(), nn.Linear(7, 6, bias_attr=False))
for parameter, name in zip(net.parameters(), ["w1", "b1", "w2"]):
    parameter.set_value(w[name])
net.eval()
paddle.jit.save(net, "model", [paddle.static.InputSpec([None, 1, 12, 12])])
"""


@pytest.fixture
def built_in(planted, tmp_path, monkeypatch):
    def make(name, script):
        environment = Path(__file__).parents[2] / "build" / f"{name}-env"
        if not environment.is_dir():
            pytest.skip(f"`make test-converters` installs {name}")
        monkeypatch.chdir(tmp_path)
        Path("net.py").write_text(script)
        subprocess.run([environment / "bin" / "python", "net.py", planted.weights], check=True)
        return environment

    return make


def test_flax(built_in, planted):
    options = {"converter_python": built_in("jax", FLAX)}
    assert_refused("model.msgpack", planted, "no architecture", **options)
    assert_found("model.msgpack", planted, "flax", arch="net:Net", **options)


def test_paddle(built_in, planted):
    assert_found("model.pdiparams", planted, "paddle", converter_python=built_in("paddle", PADDLE))


def test_a_missing_framework_names_its_command(planted, tmp_path):
    (tmp_path / "model").write_bytes(b"\x81\xa6params\x80")
    assert_refused(tmp_path / "model", planted, "needs the module jax.*pip install jax flax")
    assert_refused(tmp_path / "model", planted, "is no Python", converter_python=tmp_path)


def test_an_extra_is_installed_as_bdscan_was(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.prefix", str(tmp_path))
    assert extras.command("hub") == "pip install '.[hub]'"
    (tmp_path / "uv-receipt.toml").touch()
    assert extras.command("hub") == "uv tool install --force '.[hub]'"
