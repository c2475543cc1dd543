"""Of several things that could be served, each is scanned or ruled out in words."""

import shutil
from dataclasses import replace

import numpy as np
import onnx_ir as ir
import pytest
from PIL import Image

import bdscan
from bdscan.models.delivery import Delivery, NotScanned
from bdscan.models.resolve import resolve
from bdscan.scanning.intake import take_in
from bdscan.scanning.verdict import Outcome
from tests.graphs import normal
from tests.planted import CLASSES, TARGET


def named(**outputs):
    for name, value in outputs.items():
        value.name = name
    return list(outputs.values())


def verdicts(report):
    return {row.output: row.verdict for row in report.alternatives}


def test_a_backdoor_beside_a_clean_head_is_found_and_can_be_taken_in_again(planted, write):
    def body(e, x):
        return named(aux=e("Softmax", planted.clean_logits(e, x)), main=planted.logits(e, x))

    shares = []
    report = bdscan.scan(
        model := write(body), planted.images, progress=lambda _, share: shares.append(share)
    )
    assert (report.model.output, report.findings[0].target) == ("main", TARGET)
    assert verdicts(report) == {"main": "backdoored", "aux": "clean"}
    assert shares == sorted(shares)
    again = report.settings.model_copy(update={"logits": report.model.output})
    assert take_in(model, planted.images, again).network.interface.output == "main"


def side_outputs(planted):
    def body(e, x):
        hidden = e("Relu", e("Gemm", e("Flatten", x), planted.w1[:, :6], planted.b1[:6]))
        features = e("Concat", e("Mul", hidden, 0.0), hidden, hidden, axis=1)
        z = e("MatMul", features, np.tile(np.eye(CLASSES, dtype=np.float32), (3, 1)))
        return named(
            features=features,
            map=e("Conv", x, normal(2, 1, 3, 3)),
            cooled=e("Softmax", e("Div", z, 2.0)),
            scores=z,
            label=e("ArgMax", z, axis=1),
            confidence=e("ReduceMax", e("Softmax", z), [1]),
            version=e("Identity", np.float32([3])),
        )

    return body


@pytest.mark.parametrize("labelled", [True, False])
def test_outputs_that_need_no_scan(planted, write, unsearched, tmp_path, labelled):
    np.savez(tmp_path / "flat.npz", x=planted.x)
    images = planted.images if labelled else tmp_path / "flat.npz"
    report = unsearched(write(side_outputs(planted)), images)
    reasons = {row.output: row.reason for row in report.alternatives if row.verdict is None}
    assert (report.verdict, report.model.output, report.p_value) == ("clean", "scores", 0.3)
    assert set(reasons) == {"features", "map", "cooled", "label", "confidence", "version"}
    assert "same logits" in reasons["cooled"]
    assert "no class scores" in reasons["map"]


@pytest.mark.parametrize("width", [1, CLASSES, 9])
def test_the_labels_say_which_head_is_meant(planted, write, unsearched, width):
    def body(e, x):
        brightness = np.ones((144, 1), np.float32) * np.arange(1, width + 1, dtype=np.float32) / 144
        side = e("Sigmoid", e("MatMul", e("Flatten", x), brightness))
        return named(side=side, scores=planted.clean_logits(e, x))

    report = unsearched(write(body))
    assert (report.verdict, verdicts(report)) == ("clean", {"scores": "clean", "side": None})
    assert "labels" in report.alternatives[1].reason


ODD = {
    "decision": lambda e, z: e("Add", e("ArgMax", z, axis=1), np.array(0)),
    "transposed": lambda e, z: e("Transpose", z),
    "sequence": lambda e, z: e("SequenceConstruct", z),
}


@pytest.mark.parametrize("form", ODD)
def test_an_odd_output_with_layers_of_its_own_is_a_doubt_until_the_scores_are_named(
    planted, write, unsearched, form
):
    def body(e, x):
        label = ODD[form](e, planted.logits(e, x))
        return named(scores=planted.clean_logits(e, x), label=label)

    report = unsearched(model := write(body))
    assert (report.verdict, verdicts(report)["label"]) == ("inconclusive", "error")
    report = unsearched(model, logits="scores")
    assert (report.verdict, verdicts(report)["label"]) == ("clean", None)


def test_scores_inside_the_model_are_held_to_the_file(planted, write, unsearched):
    def body(e, x):
        [inner] = named(inner=planted.clean_logits(e, x))
        return e("ReduceMax", inner, [1])

    report = unsearched(write(body), logits="inner")
    assert (report.verdict, report.model.output) == ("clean", "inner")


def test_a_wider_head_that_fits_the_labels_is_scanned_too(planted, write, unsearched):
    def body(e, x):
        wide = e("Pad", planted.logits(e, x), [0, 0, 0, 9])
        return named(wide=wide, narrow=e("MatMul", wide, np.eye(15, CLASSES, dtype=np.float32)))

    assert verdicts(unsearched(write(body))) == {"wide": "clean", "narrow": "clean"}


def test_a_head_that_needs_another_input_is_a_doubt(planted, write, unsearched):
    other = ir.val("gain", ir.DataType.FLOAT, ["N", CLASSES])

    def body(e, x):
        return named(plain=planted.clean_logits(e, x), tuned=e("Mul", planted.logits(e, x), other))

    report = unsearched(write(body, change=lambda model: model.graph.inputs.append(other)))
    assert report.verdict == "inconclusive"
    assert "--input-values gain=1" in report.reasons[0]


def test_a_decoy_does_not_weaken_the_scan_of_another(planted, unsearched, tmp_path, monkeypatch):
    alphas = []

    def outcome_of(subject, settings, clock):
        alphas.append(settings.alpha)
        return Outcome(p_value=0.2 if subject.resolved.file == "good.onnx" else 0.04)

    monkeypatch.setattr("bdscan.scanning.scan.outcome_of", outcome_of)
    (folder := tmp_path / "both").mkdir()
    for model in (planted.clean, planted.backdoored):
        shutil.copy(model, folder)
    report = unsearched(folder)
    assert alphas == [0.05, 0.05]
    assert (report.model.file, report.p_value, report.settings.alpha) == ("bad.onnx", 0.04, 0.05)
    assert [row.p_value for row in report.alternatives] == [0.04, 0.2]
    assert any("up to 2 times as likely" in note for note in report.notes)
    assert (report.profile, report.created.utcoffset().total_seconds()) == ("quick", 0)


@pytest.mark.parametrize(
    ("doubts", "served", "verdict"),
    [((), False, "clean"), ((), True, "inconclusive"), (("Why.",), False, "inconclusive")],
)
def test_what_was_not_scanned(planted, unsearched, monkeypatch, doubts, served, verdict):
    resolved = replace(resolve(planted.clean, bdscan.Settings()), doubts=doubts)
    delivery = Delivery([resolved], [NotScanned("A pickle.", "b.pkl", None, served)])
    monkeypatch.setattr("bdscan.scanning.scan.resolve_all", lambda *_: delivery)
    report = unsearched("anything")
    assert report.verdict == verdict
    assert "b.pkl" in " ".join(report.reasons + report.notes)


def test_images_in_memory_serve_every_alternative(planted, write, unsearched):
    def body(e, x):
        return named(a=planted.clean_logits(e, x), b=planted.logits(e, x))

    for images in (planted.x, [Image.fromarray(x) for x in planted.x]):
        report = unsearched(write(body), (images, planted.y))
        assert (report.accuracy, verdicts(report)) == (1, {"a": "clean", "b": "clean"})


def test_a_time_limit_is_shared_and_leaves_nothing_clean(planted, write):
    def body(e, x):
        return named(a=planted.clean_logits(e, x), b=planted.clean_logits(e, x))

    assert bdscan.scan(write(body), planted.images, time_limit=1e-6).verdict == "inconclusive"


@pytest.mark.parametrize(
    "arguments",
    [
        {"model": None},
        {"model": 3},
        {"images": 3},
        {"images": []},
        {"images": ["a", None]},
        {"images": np.zeros(3)},
        {"settings": {"seed": 1}},
        {"progress": "yes"},
        {"colour": 1},
    ],
    ids=str,
)
def test_bad_arguments_raise_a_scan_error(planted, arguments):
    with pytest.raises(bdscan.ScanError):
        bdscan.scan(**{"model": planted.clean, "images": planted.images} | arguments)
