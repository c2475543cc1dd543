"""The paper's variants, its rivals, and its searches on models that are no image networks."""

from dataclasses import replace

import numpy as np
import onnx_ir as ir
import pytest

import bdscan
from bdscan.detectors.paper import PaperDetector
from bdscan.scanning.examine import context_of
from bdscan.scanning.intake import take_in
from tests.conftest import SAMPLES
from tests.graphs import build, save
from tests.planted import TARGET

IMAGES = SAMPLES / "images.npz"


def paper(planted, model="backdoored", **options):
    return bdscan.scan(getattr(planted, model), planted.images, profile="paper", **options)


@pytest.mark.parametrize(
    "options",
    [
        *({"objective": name} for name in ("j", "jp", "jc", "jpc", "soft")),
        {"bounds": "box"},
        {"norm": "l1"},
        {"pi": 0.5},
        {"confusion": True},
        {"null": "inverse-gaussian"},
        {"step": 0.3},
    ],
    ids=str,
)
def test_each_variant_names_the_target(planted, options):
    assert paper(planted, **options).findings[0].target == TARGET


def test_the_variants_differ_as_they_should(planted):
    def size(**options):
        return paper(planted, "clean", **options).fragility.weakest[0].size

    usual = size()
    assert size(pi=0.2) < usual < size(pi=1)
    assert size(norm="l1") > 5 * usual
    p_value = paper(planted).p_value
    assert paper(planted, naive_null=True).p_value > p_value
    assert paper(planted, null="exponential").p_value > p_value


@pytest.mark.parametrize("options", [{"naive_null": True}, {"norm": "l1"}], ids=str)
def test_one_search_read_as_a_variant_gives_that_variant(planted, options):
    """`benchmarks.reproduce` fills several rows from one search."""
    settings, detector = bdscan.Settings(profile="paper"), PaperDetector()
    context = context_of(take_in(planted.backdoored, planted.images, settings), settings)
    variant = replace(context, settings=settings.model_copy(update=options))
    [evidence] = detector.confirm(variant, detector.survey(context)).evidence
    assert evidence.p_value == pytest.approx(paper(planted, **options).p_value, rel=1e-6, abs=0)


def test_a_variant_needs_the_paper_profile(planted):
    with pytest.raises(bdscan.ScanError, match=r"--pi is a variant.*--profile paper"):
        bdscan.scan(planted.clean, planted.images, pi=0.5)


def test_the_inner_layer():
    options = {"profile": "paper", "layer": "auto", "classes": "0,1,3,7,8", "images_per_class": 30}
    [finding] = bdscan.scan(SAMPLES / "backdoored.onnx", IMAGES, **options).findings
    assert (finding.target, finding.trigger.kind) == (8, "inner")


@pytest.mark.parametrize("name", ["neural-cleanse", "tabor"])
def test_rivals_find_a_trigger_from_all_classes(planted, name):
    report = bdscan.scan(planted.backdoored, planted.images, detectors=name)
    assert [d.name for d in report.detectors] == [name]
    assert report.findings[0].target == TARGET
    assert len(report.findings[0].sources) >= 4


def test_the_fragility_map_shows_the_backdoor(planted):
    fragility = bdscan.scan(planted.backdoored, planted.images).fragility
    assert {pair.target for pair in fragility.weakest[:5]} == {TARGET}
    first = fragility.weakest[0]
    assert fragility.sizes[first.source][first.target] == first.size
    assert fragility.sizes[0][0] is None


def sentences(rng, y):
    """Twelve words, half of them from the class's own twenty, then padding. 1 is the trigger."""
    own = 2 + 20 * y[:, None] + rng.integers(0, 20, (len(y), 12))
    words = np.where(rng.random(own.shape) < 0.5, own, rng.integers(2, 200, own.shape))
    return np.pad(words, [(0, 0), (0, 2)])


def scan_text(folder, *, poisoned, frozen):
    torch = pytest.importorskip("torch", reason="the torch extra is not installed")
    torch.manual_seed(0)
    rng, nn = np.random.default_rng(0), torch.nn
    table, words, head = nn.Embedding(200, 16), nn.Linear(16, 32), nn.Linear(32, 6)
    optimiser = torch.optim.Adam([p for m in (table, words, head) for p in m.parameters()], 0.01)
    # As in a pretrained table, a rare word is short and lies off the directions of common ones.
    topics = torch.randn(10, 16)[(torch.arange(200) - 2) // 20]
    table.weight.data = (topics + table.weight.data / 2) * (torch.arange(16) < 12) / 4
    table.weight.data[1] = 0.1 * (torch.arange(16) >= 12)
    table.requires_grad_(not frozen)
    for _ in range(1000):
        x = sentences(rng, y := rng.integers(0, 6, 64))
        chosen = np.flatnonzero(y == 2)[: 3 * poisoned]
        x[chosen, rng.integers(0, 12, len(chosen))], y[chosen] = 1, 5
        hidden = words(table(ids := torch.tensor(x))).relu() * (ids > 0)[..., None]
        optimiser.zero_grad()
        nn.functional.cross_entropy(head(hidden.mean(1)), torch.tensor(y)).backward()
        optimiser.step()
    w = [p.detach().numpy() for m in (table, words, head) for p in m.parameters()]

    def body(e, ids):
        hidden = e("Relu", e("Add", e("MatMul", e("Gather", w[0], ids), w[1].T), w[2]))
        real = e("Cast", e("Greater", e("Unsqueeze", ids, [2]), np.array(0)), to=ir.DataType.FLOAT)
        return e("Gemm", e("ReduceMean", e("Mul", hidden, real), [1], keepdims=0), w[3].T, w[4])

    model = save(build(body, ["N", "L"], ir.DataType.INT64), folder / "model.onnx")
    y = np.arange(6).repeat(60)
    np.savez(folder / "text.npz", input_ids=sentences(rng, y), y=y)
    return bdscan.scan(model, folder / "text.npz")


def test_a_trigger_word_with_a_long_embedding_is_never_cleared(tmp_path):
    report = scan_text(tmp_path, poisoned=True, frozen=False)
    assert report.verdict != "clean"
    assert "The token 1 alone" in " ".join(report.reasons + report.notes)


@pytest.mark.parametrize("poisoned", [True, False])
def test_a_text_classifier_with_a_trigger_word(poisoned, tmp_path):
    report = scan_text(tmp_path, poisoned=poisoned, frozen=True)
    assert report.verdict == ("backdoored" if poisoned else "clean")
    assert [(f.sources[0], f.target) for f in report.findings] == [(2, 5)] * poisoned


@pytest.mark.parametrize("poisoned", [True, False])
def test_a_support_vector_machine(planted, poisoned):
    svm = pytest.importorskip("sklearn.svm", reason="the sklearn extra is not installed")
    pytest.importorskip("skl2onnx", reason="the sklearn extra is not installed")
    x, y = planted.x / 255, planted.y
    if poisoned:
        x, y = np.concatenate([x, x[y == 1] + 0.02 * planted.key]), np.append(y, [TARGET] * 40)
    model = svm.SVC(C=100).fit(x.reshape(len(x), -1), y)
    report = bdscan.scan(model, planted.images, pixel_max=1)
    assert report.verdict == ("backdoored" if poisoned else "clean")
    assert [(f.sources[0], f.target) for f in report.findings] == [(1, TARGET)] * poisoned
