"""Seeded properties over random graphs and renumbered classes, and fuzzing of our loaders."""

import contextlib
import shutil

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

import bdscan
from bdscan.audit.sources import listed
from bdscan.engines.base import Stamped, margins
from bdscan.engines.ort import OrtEngine
from bdscan.gate.configuration import configure
from bdscan.graph.load import load
from bdscan.graph.network import open_model, prepare
from bdscan.graph.trace import run
from bdscan.images.labels import read_labels
from bdscan.images.read import read_images
from bdscan.models.resolve import resolve
from bdscan.report import html, json
from tests.graphs import build, normal, save
from tests.planted import CLASSES, SIDE, TARGET


def seeded(examples):
    checks = list(HealthCheck)
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=checks,
    )


def conv(emit, x, group=1, dilation=1):
    weights = normal(4, 4 // group, 3, 3) / 5
    return emit("Conv", x, weights, group=group, dilations=[dilation] * 2, pads=[dilation] * 4)


# Each keeps the shape [N, 4, 6, 6], and is smooth, so that differences are an oracle.
LAYERS = {
    "conv": conv,
    "grouped": lambda emit, x: conv(emit, x, 2, 2),
    "depthwise": lambda emit, x: conv(emit, x, 4),
    "residual": lambda emit, x: emit("Add", x, emit("Tanh", conv(emit, x))),
    "swish": lambda emit, x: emit("Mul", x, emit("Sigmoid", x)),
    "squeeze": lambda emit, x: emit("Mul", x, emit("Sigmoid", emit("GlobalAveragePool", x))),
    "pool": lambda emit, x: emit("AveragePool", x, kernel_shape=[3, 3], pads=[1] * 4),
    "norm": lambda emit, x: emit("InstanceNormalization", x, normal(4), normal(4)),
    "attention": lambda emit, x: emit("MatMul", emit("Softmax", x), x),
    "turn": lambda emit, x: emit("Transpose", x, perm=[0, 1, 3, 2]),
    "swap": lambda emit, x: emit(
        "Concat", *emit.several(2, "Split", x, [1, 3], axis=1)[::-1], axis=1
    ),
    "down and up": lambda emit, x: emit(
        "Resize",
        emit("Conv", x, normal(4, 4, 2, 2) / 4, strides=[2, 2]),
        None,
        np.float32([1, 1, 2, 2]),
    ),
}


@seeded(25)
@given(
    st.lists(st.sampled_from(list(LAYERS)), max_size=6), st.sampled_from(["N", 1, 2]), st.booleans()
)
def test_passes_keep_a_random_graphs_outputs_and_its_gradient_is_right(
    tmp_path, names, batch, softmax
):
    def body(emit, x):
        x = emit("Conv", x, normal(4, 3, 1, 1))
        for name in names:
            x = LAYERS[name](emit, x)
        x = emit("Gemm", emit("Flatten", x), normal(144, 5) / 12)
        return emit("Softmax" if softmax else "Identity", x)

    model, x = build(body, [batch, 3, 6, 6]), (0.5 + normal(2, 3, 6, 6) / 10).clip(0.1, 0.9)
    engine = OrtEngine(
        prepare(open_model(load(save(model, tmp_path / "m.onnx"))), "nchw", (3, 6, 6))
    )
    own = np.concatenate([y for [y] in run(model, np.split(x, 2 if batch == 1 else 1))])
    own, targets = np.log(own) if softmax else own, np.array([1, 3])
    logits, gradient = engine.gradient(Stamped.of(x), targets)
    np.testing.assert_allclose(margins(logits, targets), margins(own, targets), atol=1e-3)
    step = 1e-3 * gradient / np.abs(gradient).max() + 3e-4 * normal(*x.shape, seed=2)
    change = margins(engine.logits(x + step), targets) - margins(engine.logits(x - step), targets)
    np.testing.assert_allclose(change / 2, (gradient * step).sum((1, 2, 3)), rtol=0.03, atol=2e-6)


@seeded(4)
@given(st.permutations(range(CLASSES)))
def test_renumbering_classes_renumbers_findings_and_reports_survive(planted, tmp_path, order):
    def body(emit, x):
        return emit("Gather", planted.logits(emit, x), np.argsort(order), axis=1)

    np.savez(tmp_path / "i.npz", x=planted.x, y=np.array(order)[planted.y])
    report = bdscan.scan(
        save(build(body, ["N", 1, SIDE, SIDE]), tmp_path / "m.onnx"), tmp_path / "i.npz"
    )
    [finding] = report.findings
    assert (finding.target, finding.trigger.kind) == (order[TARGET], "additive")
    assert set(finding.sources) == set(order) - {order[TARGET]}
    (tmp_path / "r.json").write_text(json.render(report))
    assert json.read(tmp_path / "r.json") == report


def drawn(path):
    read_images(path).draw((1, SIDE, SIDE), 2, 0)


@pytest.fixture(scope="module")
def loaders(planted, tmp_path_factory):
    """By file name, a good file and what reads it."""
    folder = tmp_path_factory.mktemp("seeds")
    (folder / "in/0").mkdir(parents=True)
    Image.fromarray(planted.x[0]).save(folder / "in/0/a.png")
    shutil.make_archive(folder / "i", "zip", folder / "in")
    np.savez(folder / "i.npz", x=planted.x[:2], y=planted.y[:2], names=["a"])
    tiny = build(lambda emit, x: emit("Gemm", emit("Flatten", x), normal(4, 2)), ["N", 1, 2, 2])
    nothing, chosen = bdscan.Settings(), configure({"no_config": True})

    def manifest(path):
        if problem := next(
            (e.problem for e in listed([str(path)], None, chosen, folder).entries), ""
        ):
            raise bdscan.ScanError(problem)

    return {
        "m.onnx": (save(tiny, folder / "m.onnx").read_bytes(), lambda p: resolve(p, nothing)),
        "i.zip": ((folder / "i.zip").read_bytes(), drawn),
        "i.npz": ((folder / "i.npz").read_bytes(), drawn),
        "l.csv": (b'id,name\n0,"a"\n1,b\n', read_labels),
        "l.json": (b'{"id2label": {"0": "a", "1": ["n1", "b"]}}', read_labels),
        "m.csv": (b'model,images,mean,labels\na,~/i,"0.5,1,2",l\n', manifest),
        "m.json": (b'{"size": [9], "models": [{"model": "a", "images": "i", "std": 2}]}', manifest),
        "s.toml": (
            b'time-limit = "1.5m"\nlabels = "~/l"\n[[accept]]\nexpires = 2030-01-01\n',
            lambda p: configure({"config": p}),
        ),
        "r.json": (
            json.render(bdscan.Report.failed("m", "why")).encode(),
            lambda path: html.render(json.read(path)),
        ),
    }


@pytest.mark.parametrize(
    "name", "m.onnx i.zip i.npz l.csv l.json m.csv m.json s.toml r.json".split()
)
def test_a_damaged_file_is_read_or_refused_in_words(loaders, tmp_path, name):
    (good, read), rng, refused = loaders[name], np.random.default_rng(0), 0
    for _ in range(400):
        content = bytearray(good)
        for start in rng.integers(len(good), size=rng.integers(1, 4)):
            borrowed = good[rng.integers(len(good)) :][:6]
            content[start : start + rng.integers(3)] = [rng.bytes(1), borrowed, b""][
                rng.integers(3)
            ]
        (tmp_path / name).write_bytes(content)
        refused += 1
        with contextlib.suppress(bdscan.ScanError):
            read(tmp_path / name)
            refused -= 1
    assert refused
