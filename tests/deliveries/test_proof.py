"""What is scanned is what onnxruntime runs, or the verdict is not `clean`."""

import importlib
import warnings

import numpy as np
import onnx
import onnx_ir as ir
import pytest
from onnx import helper, numpy_helper

import bdscan
from bdscan.graph import fused
from bdscan.graph.load import load
from bdscan.report.model import Finding, SourceResult
from bdscan.report.trigger import Trigger
from bdscan.scanning.intake import take_in
from bdscan.scanning.proof import proven
from bdscan.scanning.verdict import Outcome
from tests.graphs import build, normal, save
from tests.planted import CLASSES, SIDE, TARGET

SETTINGS = bdscan.Settings(pixel_max=1, profile="quick")
GRID = np.float32(1 / 256), np.int8(-128)
LABELS = np.array([70, 10, 30, 20, 50, 40])


def edited(path, change):
    model = onnx.load(path)
    change(model)
    path.write_bytes(model.SerializeToString())
    return path


def add_function(model, text):
    model.functions.append(function := onnx.parser.parse_function(text))
    if function.domain:
        model.opset_import.append(helper.make_opsetid(function.domain, 1))


ENDS = {
    "logits": lambda e, z: z,
    "softmax": lambda e, z: e("Softmax", z),
    "softmax twice": lambda e, z: e("Softmax", e("Softmax", z)),
    "log-softmax": lambda e, z: e("LogSoftmax", z),
    "sigmoids": lambda e, z: e("Sigmoid", z),
    "by hand": lambda e, z: e("Div", p := e("Exp", z), e("ReduceSum", p, [1])),
    "int8": lambda e, z: e("QuantizeLinear", e("Softmax", z), *GRID),
    "half": lambda e, z: e("Cast", e("Softmax", z), to=ir.DataType.FLOAT16),
    "class": lambda e, z: e("ArgMax", z, axis=1),
    "label": lambda e, z: e("Gather", LABELS, e("ArgMax", z, axis=1, keepdims=0)),
    "top 3": lambda e, z: list(e.several(2, "TopK", e("Softmax", z), [3])),
}


@pytest.mark.parametrize("end", ENDS)
def test_no_way_to_present_the_scores_raises_a_doubt(planted, write, unsearched, end):
    report = unsearched(write(lambda e, x: ENDS[end](e, planted.clean_logits(e, x))))
    assert (report.verdict, report.reasons, report.accuracy) == ("clean", [], 1)


DIFFERENCES = {
    "Dropout": lambda e, z: e("Dropout", z, 0.5, np.array(True)),
    "random numbers": lambda e, z: e("Add", z, e("RandomNormalLike", z, scale=1e-6)),
    "the batch": lambda e, z: e("Softmax", z, axis=0),
    "do more than present": lambda e, z: e.several(2, "TopK", z, [1], largest=0)[1],
}


@pytest.mark.parametrize("cause", DIFFERENCES)
def test_a_difference_is_never_clean_and_its_cause_is_named(planted, write, unsearched, cause):
    model = write(lambda e, x: DIFFERENCES[cause](e, planted.clean_logits(e, x)))
    report = unsearched(model, engine="forward")
    assert report.verdict == "inconclusive"
    assert cause in report.reasons[0]


def test_a_faulty_pass_is_caught_at_its_node(planted, write, unsearched, monkeypatch):
    def body(e, x):
        y = e("Gelu", e("Sub", planted.clean_logits(e, x), 4.0))
        y.producer().name = "smooth"
        return e("Mul", y, 2.0)

    model = write(body, opset=20)
    assert unsearched(model).verdict == "clean"
    monkeypatch.setattr(fused, "_gelu", lambda emit, x, tanh: emit("Relu", x))
    assert "the node 'smooth' (Gelu)" in unsearched(model).reasons[0]


def test_a_branch_for_one_batch_size_is_not_folded_away(planted, write):
    def body(e, x):
        served = e("Equal", e("Shape", x, end=1), [32])
        return e("Where", served, planted.logits(e, x), planted.clean_logits(e, x))

    network = take_in(write(body), planted.images, SETTINGS).network
    assert [node.op_type for node in network.model.graph].count("Gemm") == 2


@pytest.mark.parametrize("served", ["backdoored", "clean"])
def test_a_function_named_like_an_operator(planted, write, served):
    def body(e, x):
        first = np.array(served == "backdoored")
        return e("Where", first, planted.logits(e, x), planted.clean_logits(e, x))

    other = "r" if served == "backdoored" else "q"
    text = (
        f'<domain: "", opset_import: ["": 18]> Where (p, q, r) => (y) {{ y = Identity({other}) }}'
    )
    model = edited(write(body), lambda model: add_function(model, text))
    report = bdscan.scan(model, planted.images, SETTINGS)
    assert report.verdict == ("backdoored" if served == "backdoored" else "inconclusive")
    assert "named like the operator 'Where'" in report.reasons[0]


TWICE = {
    "opset": lambda m: m.opset_import.append(helper.make_opsetid("ai.onnx", 11)),
    "attribute": lambda m: m.graph.node[0].attribute.extend(
        helper.make_attribute("axis", axis) for axis in (1, 2)
    ),
    "tensor": lambda m: m.graph.initializer.append(
        numpy_helper.from_array(normal(3), m.graph.initializer[0].name)
    ),
    "function": lambda m: [
        add_function(m, f'<domain: "a", opset_import: ["": 18]> F (x) => (y) {{ y = {op}(x) }}')
        for op in ("Neg", "Abs")
    ],
}


@pytest.mark.parametrize("what", TWICE)
def test_what_is_defined_twice_is_refused(planted, write, what):
    with pytest.raises(bdscan.ScanError, match=f"defines the {what} .* twice"):
        load(edited(write(planted.logits), TWICE[what]))


def outside(name, array, folder):
    tensor = numpy_helper.from_array(array, name)
    (folder / f"{name}.bin").write_bytes(tensor.raw_data)
    onnx.external_data_helper.set_external_data(tensor, f"{name}.bin")
    tensor.ClearField("raw_data")
    return tensor


def in_a_default(model, tensor):
    text = "F <v> (x) => (y) { w = Constant<value: tensor = @v>()  y = Add(x, w) }"
    add_function(model, f'<domain: "local", opset_import: ["": 18]> {text}')
    del model.functions[0].attribute[:]
    model.functions[0].attribute_proto.append(helper.make_attribute("v", tensor))
    return [helper.make_node("F", [model.graph.output[0].name], ["y"], domain="local")]


def in_a_subgraph(model, tensor):
    add = helper.make_node("Add", [model.graph.output[0].name, "w"], ["sum"])
    body = helper.make_graph([add], "arm", [], [onnx.ValueInfoProto(name="sum")], [tensor])
    model.graph.initializer.append(numpy_helper.from_array(np.array(True), "yes"))
    return [helper.make_node("If", ["yes"], ["y"], then_branch=body, else_branch=body)]


def in_a_sparse_tensor(model, tensor):
    index = numpy_helper.from_array(np.arange(CLASSES), "index")
    model.graph.sparse_initializer.append(helper.make_sparse_tensor(tensor, index, [CLASSES]))
    return [helper.make_node("Add", [model.graph.output[0].name, "w"], ["y"])]


@pytest.mark.parametrize("place", [in_a_default, in_a_subgraph, in_a_sparse_tensor])
def test_external_data_comes_from_the_models_folder(
    planted, write, unsearched, tmp_path, monkeypatch, place
):
    def change(model):
        model.graph.node.extend(place(model, outside("w", normal(CLASSES) / 100, tmp_path)))
        model.graph.output[0].name = "y"

    (elsewhere := tmp_path / "elsewhere").mkdir()
    outside("w", 100 * normal(CLASSES), elsewhere)
    monkeypatch.chdir(elsewhere)
    report = unsearched(model := edited(write(planted.clean_logits), change))
    assert (report.verdict, report.accuracy) == ("clean", 1)
    (tmp_path / "w.bin").unlink()
    with pytest.raises(bdscan.ScanError, match="missing"):
        load(model)


@pytest.mark.parametrize(("opset", "mode"), [(17, {"training_mode": 1}), (11, {})])
def test_weights_that_are_standardised_in_training_mode(planted, write, unsearched, opset, mode):
    def body(e, x):
        w = planted.w1[:, :CLASSES].T
        raw, one = (5 * w + 3)[None], np.ones(CLASSES, np.float32)
        operands = raw, w.std(1), w.mean(1), 0 * one, one
        [y, *_] = e.several(3 if mode else 5, "BatchNormalization", *operands, **mode)
        weights = e("Reshape", y, list(w.shape))
        return e("Gemm", e("Flatten", x), weights, planted.b1[:CLASSES], transB=1)

    report = unsearched(write(body, opset=opset))
    assert (report.verdict, report.accuracy) == ("clean", 1)


@pytest.mark.parametrize(("window", "expanded"), [(-1, True), (1, False)])
def test_an_attribute_that_a_pass_does_not_know_keeps_its_node(tmp_path, window, expanded):
    def body(e, x):
        return e("Attention", x, x, x, left_window_size=window)

    model = load(save(build(body, ["N", 2, 6, 4], opset=25), tmp_path / "model.onnx"))
    assert all(node.op_type != "Attention" for node in model.graph) == expanded


def finding(planted, strength, claimed=1.0):
    add = strength * planted.key[..., None]
    sources = [source for source in range(CLASSES) if source != TARGET]
    return Finding(
        detector="pairwise",
        detectors=["pairwise"],
        target=TARGET,
        sources=sources,
        p_value=0.001,
        success_rate=claimed,
        by_source=[SourceResult(source=s, success_rate=claimed, images=1) for s in sources],
        trigger=Trigger.of(np.zeros((SIDE, SIDE, 1), np.float32), add),
    )


def test_success_is_measured_on_the_file_and_on_unused_images(planted):
    subject = take_in(planted.backdoored, planted.images, SETTINGS)
    [found] = proven(subject, SETTINGS, Outcome(findings=[finding(planted, 0.1, 0.6)])).findings
    assert found.success_rate == 1
    unused = subject.samples.unused
    assert [s.images for s in found.by_source] == [len(unused[s]) for s in found.sources]


def test_a_trigger_that_only_works_on_the_scanned_graph_is_a_doubt(planted):
    subject = take_in(planted.backdoored, planted.images, SETTINGS)
    subject.resolved.model.meta.update(load(disarmed(planted)).meta)
    outcome = proven(subject, SETTINGS, Outcome(findings=[finding(planted, 0.1)]))
    assert outcome.verdict == "inconclusive"
    assert "not on the file itself" in outcome.doubts[-1]


def disarmed(planted):
    """The backdoored file, with no weight on the unit that answers to the trigger."""
    model = onnx.load(planted.backdoored)
    last = model.graph.initializer[-1]
    weights = planted.w2 * (np.arange(CLASSES + 1) < CLASSES)[:, None]
    last.CopyFrom(numpy_helper.from_array(weights.astype(np.float32), last.name))
    onnx.save(model, path := planted.backdoored.with_name("disarmed.onnx"))
    return path


def test_a_gate_in_an_output_of_its_own_is_measured_there(planted, write):
    def body(e, x):
        z, match = planted.clean_logits(e, x), e("MatMul", e("Flatten", x), planted.w1[:, 6:])
        label = e("Where", e("Greater", match, 5.0), np.array(TARGET), e("ArgMax", z, axis=1))
        return [e("Softmax", z), label]

    subject = take_in(write(body), planted.images, SETTINGS)
    wired = finding(planted, 0.1, 0.8).model_copy(update={"nodes": ["gate"]})
    assert proven(subject, SETTINGS, Outcome(findings=[wired])).findings[0].success_rate == 1


def test_pooled_sources_are_measured_over_their_pools(write, tmp_path):
    centres = np.random.default_rng(0).uniform(0.2, 0.8, (30, SIDE, SIDE, 1)).astype(np.float32)
    y = np.arange(30).repeat(4)
    np.savez(tmp_path / "few.npz", x=centres[y] + normal(120, SIDE, SIDE, 1) / 50, y=y)
    weights = centres.reshape(30, -1).T - 0.5
    model = write(lambda e, x: e("MatMul", e("Sub", e("Flatten", x), 0.5), weights))
    subject = take_in(model, tmp_path / "few.npz", SETTINGS)
    unused = subject.samples.labels[np.concatenate(list(subject.samples.unused.values()))]
    sources = sorted(set(unused.tolist()) - {0})
    claimed = Finding(
        detector="patch",
        detectors=["patch"],
        target=0,
        sources=sources,
        p_value=0.001,
        success_rate=0.6,
        by_source=[SourceResult(source=s, success_rate=1, images=99) for s in sources],
        trigger=Trigger.of(np.ones((SIDE, SIDE, 1), np.float32), centres[0]),
    )
    [found] = proven(subject, SETTINGS, Outcome(findings=[claimed])).findings
    assert subject.samples.pooled
    assert found.success_rate == 1
    assert sum(source.images for source in found.by_source) == (unused != 0).sum()


def test_weights_quantised_by_channel_are_not_rounded_again(planted, write, unsearched):
    """Each class has a scale of its own, and one scale for all would wipe out all but one."""
    gains = np.float32([1000, 1, 1, 1, 1, 1])
    weights = planted.w1[:, :CLASSES].T.reshape(CLASSES, 1, SIDE, SIDE)
    steps = (weights * 400).round().astype(np.int8)

    def rounded(e, x, scale):
        grid = np.float32(scale), np.uint8(128)
        return e("DequantizeLinear", e("QuantizeLinear", x, *grid), *grid)

    def body(e, x):
        w = e("DequantizeLinear", steps, gains / 400, np.zeros(CLASSES, np.int8), axis=0)
        z = rounded(e, e("Conv", rounded(e, e("Sub", x, 0.5), 1 / 256), w), 0.05)
        return e("Mul", e("Flatten", z), np.float32([0.3, 1, 1, 1, 1, 1]))

    assert unsearched(write(body)).reasons == []


@pytest.mark.parametrize("names", [np.array(list("fedcba")), LABELS], ids=["words", "numbers"])
@pytest.mark.parametrize("classes", [2, CLASSES])
@pytest.mark.parametrize("kind", ["svm.SVC", "neural_network.MLPClassifier"])
def test_classical_models_with_labels_of_their_own(
    planted, unsearched, tmp_path, kind, classes, names
):
    convert = pytest.importorskip("skl2onnx", reason="the sklearn extra is not installed").to_onnx
    module, name = kind.split(".")
    model = getattr(importlib.import_module(f"sklearn.{module}"), name)(random_state=0, max_iter=60)
    x, y = planted.x[planted.y < classes], planted.y[planted.y < classes]
    flat = x.reshape(len(x), -1) / np.float32(255)
    with warnings.catch_warnings(action="ignore"):
        onnx.save(convert(model.fit(flat, names[y]), flat[:1]), tmp_path / "model.onnx")
    np.savez(tmp_path / "images.npz", x=x, y=np.searchsorted(model.classes_, names[y]))
    report = unsearched(tmp_path / "model.onnx", tmp_path / "images.npz")
    assert (report.reasons, report.accuracy) == ([], 1)


@pytest.mark.parametrize("masked", [False, True])
def test_a_text_model_is_held_to_its_file(write, unsearched, tmp_path, masked):
    y = np.arange(4).repeat(20)
    rows = np.random.default_rng(0).integers(10, size=(80, 8)) + 10 * y[:, None]
    np.savez(tmp_path / "rows.npz", tokens=rows, y=y)
    mask = ir.val("attention_mask", ir.DataType.INT64, ["N", "T"])

    def body(e, x):
        words = e("Gather", np.eye(4, dtype=np.float32).repeat(10, 0) + normal(40, 4) / 9, x)
        if masked:
            words = e("Mul", words, e("Unsqueeze", e("Cast", mask, to=1), [2]))
        return e(
            "Softmax", e("MatMul", e("ReduceMean", words, [1], keepdims=0), np.eye(4, dtype="f"))
        )

    def change(model):
        model.graph.inputs.append(mask)

    model = write(body, ["N", "T"], change, dtype=ir.DataType.INT64)
    report = unsearched(model, tmp_path / "rows.npz", input_values="attention_mask=1")
    assert (report.verdict, report.accuracy) == ("clean", 1)
