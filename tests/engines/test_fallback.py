"""A gradient graph that fails, in any way and at any time, gives way to the next engine."""

from importlib.util import find_spec

import numpy as np
import pytest

import bdscan
from bdscan.engines.base import Cost, Stamped
from bdscan.engines.choose import GradientLost, choose_engine
from bdscan.engines.gradient_graph import GradientGraph
from bdscan.engines.ort import OrtEngine
from bdscan.gradient.table import RULES
from tests.engines.networks import network_of
from tests.graphs import small_cnn

X = np.random.default_rng(0).random((8, 3, 8, 8), np.float32)
ASKED = Stamped.of(X), np.arange(8) % 4
BROKEN_RULES = {
    "building": lambda s: [][0],
    "opening": lambda s: s.emit("NoSuchOperator", s.g),
    "running": lambda s: s.emit("Gather", s.g, s.emit("Add", s.emit("Shape", s.g), [99])),
}
needs_torch = pytest.mark.skipif(not find_spec("onnx2fx"), reason="needs the torch extra")


def chosen(network, **settings):
    return choose_engine(network, bdscan.Settings(**settings), "cpu", Cost(), X)


@pytest.fixture
def no_torch(monkeypatch):
    monkeypatch.setattr("bdscan.engines.choose.find_spec", lambda _: None)


def break_the_graph(monkeypatch):
    def fail(*_):
        raise RuntimeError("a kernel gave up")

    monkeypatch.setattr(GradientGraph, "__call__", fail)


@pytest.mark.parametrize("stage", BROKEN_RULES)
def test_any_failure_falls_back_and_says_why(cnn, stage, monkeypatch, no_torch):
    monkeypatch.setitem(RULES, "Tanh", BROKEN_RULES[stage])
    choice = chosen(cnn)
    assert (choice.engine.name, choice.engine.differentiates) == ("forward", False)
    assert choice.why.startswith("The gradient from onnxruntime failed (")
    with pytest.raises(bdscan.ScanError, match=r"failed .* Use --engine auto"):
        chosen(cnn, engine="onnxruntime")


@needs_torch
@pytest.mark.parametrize("inner", [False, True], ids=["whole", "after a cut"])
def test_torch_takes_over_in_the_middle_of_a_scan(cnn, inner, monkeypatch):
    choice = chosen(cnn)
    cut = choice.engine.cut(None)
    engine, x = (cut.back, cut.front(X)) if inner else (choice.engine, X)
    before = engine.goal_gradient(Stamped.of(x), ASKED[1], resisting=True)
    assert choice.why is None
    break_the_graph(monkeypatch)
    after = engine.goal_gradient(Stamped.of(x), ASKED[1], resisting=True)
    np.testing.assert_allclose(after.by_add, before.by_add, atol=1e-4)
    assert choice.engine.name == "torch"
    assert "a kernel gave up" in choice.why


def test_with_no_torch_the_engine_is_left_with_scores(cnn, monkeypatch, no_torch):
    choice = chosen(cnn)
    break_the_graph(monkeypatch)
    with pytest.raises(GradientLost, match=r"a kernel gave up.*`torch` extra"):
        choice.engine.gradient(*ASKED)
    assert (choice.engine.name, choice.engine.differentiates) == ("forward", False)
    assert choice.engine.logits(X).shape == (8, 4)


@needs_torch
def test_torch_runs_without_tf32(cnn, monkeypatch):
    import torch

    seen, grad = [], torch.autograd.grad

    def watched(*arguments):
        seen.append(torch.backends.cudnn.allow_tf32)
        return grad(*arguments)

    monkeypatch.setattr(torch.autograd, "grad", watched)
    chosen(cnn, engine="torch")
    assert set(seen) == {False}
    assert torch.backends.cudnn.allow_tf32


def test_a_pad_with_axes_between_transposes():
    def padded(*pads):
        def body(e, x):
            x = e("Pad", e("Transpose", x, perm=[0, 2, 3, 1]), *pads)
            return small_cnn(e, e("Transpose", x, perm=[0, 3, 1, 2]))

        engine = OrtEngine(network_of(body))
        return engine.logits(X), *engine.gradient(*ASKED)

    expected = padded([0, 1, 0, 0, 0, 2, 3, 0])
    for pads, axes in (([1, 0, 2, 3], [1, -2]), ([0, 1, 0, 0, 3, 2, 0, 0], [2, 1, 0, 3])):
        for ours, theirs in zip(padded(pads, None, axes), expected, strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-5)
