"""Ordinary exports with odd inputs, leftovers of training, or an opset at either end."""

import numpy as np
import onnx
import onnx_ir as ir
import pytest

import bdscan
from bdscan.graph import plain
from bdscan.graph.load import load
from bdscan.graph.network import open_model, prepare
from bdscan.scanning.intake import take_in
from tests.graphs import normal
from tests.planted import CLASSES, SIDE

FLOAT, BOOL = ir.DataType.FLOAT, ir.DataType.BOOL
SETTINGS = bdscan.Settings(pixel_max=1, profile="quick")


def grey(e, x):
    return e("ReduceMean", x, [1])


def nchw(e, x):
    return e("Transpose", x, perm=[0, 3, 1, 2])


UNBATCHED = {
    "hwc": ([SIDE, SIDE, 3], lambda e, x: grey(e, nchw(e, e("Unsqueeze", e("Mul", x, 1.0), [0])))),
    "turned first": (
        [SIDE, SIDE, 1],
        lambda e, x: e("Unsqueeze", e("Transpose", x, perm=[2, 0, 1]), [0]),
    ),
    "chw": ([3, SIDE, SIDE], lambda e, x: e("ReduceMean", x, [0])),
    "open": (["H", "W", 3], lambda e, x: grey(e, nchw(e, e("Unsqueeze", x, [0])))),
    "hw": ([SIDE, SIDE], lambda e, x: e("Reshape", x, [1, -1])),
    "flat": ([SIDE * SIDE], lambda e, x: e("Unsqueeze", x, [0])),
}


@pytest.mark.parametrize("form", UNBATCHED)
def test_an_input_with_no_batch_axis(planted, write, unsearched, form):
    shape, front = UNBATCHED[form]
    model = write(lambda e, x: planted.clean_logits(e, front(e, x)), shape)
    report = unsearched(model)
    assert (report.verdict, report.accuracy) == ("clean", 1)
    fixed = take_in(model, planted.images, SETTINGS).network.fixed_batch
    assert fixed == (1 if form == "chw" else None)


def test_a_batch_of_three_grey_images_is_not_one_in_colour(planted, write, unsearched):
    report = unsearched(write(planted.clean_logits, [3, SIDE, SIDE]))
    assert (report.verdict, report.accuracy) == ("clean", 1)


@pytest.fixture
def with_input(planted, write):
    """The clean model, with `step(emit, image, second input)` before it."""

    def make(name, step, dtype=FLOAT, shape=()):
        second = ir.val(name, dtype, list(shape))
        return write(
            lambda e, x: planted.clean_logits(e, step(e, x, second)),
            change=lambda model: model.graph.inputs.append(second),
        )

    return make


def old_dropout(e, x, keep):
    return e("Mul", e("Div", x, keep), e("Floor", e("Add", keep, e("RandomUniformLike", x))))


def new_dropout(e, x, rate):
    return e("Where", e("GreaterOrEqual", e("RandomUniformLike", x), rate), x, 0.0)


def noise_in_training(e, x, training):
    return e("Where", training, e("Add", x, e("RandomNormalLike", x)), x)


def flips_in_training(e, x, training):
    def arm(body):
        graph = ir.Graph([], [], nodes=[], name="arm")
        graph.outputs.append(body(type(e)(graph)))
        return graph

    flipped = arm(lambda e: e("Mul", x, e("Sign", e("RandomNormalLike", x))))
    return e("If", training, then_branch=flipped, else_branch=arm(lambda e: e("Mul", x, 1.0)))


@pytest.mark.parametrize(
    ("name", "step", "dtype", "value"),
    [
        ("keep_prob:0", old_dropout, FLOAT, "1"),
        ("dropout_rate", new_dropout, FLOAT, "0"),
        ("is_training", noise_in_training, BOOL, "false"),
        ("keras_learning_phase", flips_in_training, BOOL, "false"),
    ],
)
def test_leftovers_of_training_are_switched_off_in_sight(
    with_input, unsearched, name, step, dtype, value
):
    report = unsearched(with_input(name, step, dtype))
    assert (report.verdict, report.accuracy, report.engine) == ("clean", 1, "onnxruntime")
    assert any(f"{name!r} was set to {value}" in note for note in report.notes)


def test_a_given_value_overrules_the_default(with_input, unsearched):
    report = unsearched(with_input("keep_prob:0", old_dropout), input_values="keep_prob=0.99")
    assert "random numbers" in report.reasons[-1]


def test_a_switch_of_unknown_meaning_must_be_set(with_input, unsearched):
    model = with_input("mode", noise_in_training, BOOL)
    assert "--input-values mode=false" in unsearched(model).reasons[0]
    assert unsearched(model, input_values="mode=False").verdict == "clean"


def weighted(e, x, meta):
    return e("Mul", x, e("Reshape", e("MatMul", meta, np.float32([0, 1, 0])), [-1, 1, 1, 1]))


@pytest.mark.parametrize("given", ["meta=0,1,0", "meta = [5 1 5]", "meta=1"])
def test_a_vector_for_each_image(with_input, unsearched, given):
    report = unsearched(with_input("meta", weighted, shape=["N", 3]), input_values=given)
    assert (report.verdict, report.accuracy) == ("clean", 1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "--input-values meta=1"),
        (["beta=1"], "no input 'beta'"),
        (["1"], "NAME=VALUE"),
        (["meta="], "NAME=VALUE"),
        (["meta=nan"], "NAME=VALUE"),
        (["meta=1", "2"], "gives it 2 numbers"),
        (["meta=1", "meta=2"], "twice"),
        (["meta=1", "x=1"], "No input is left"),
    ],
)
def test_bad_values_are_explained(with_input, given, message):
    with pytest.raises(bdscan.ScanError, match=message):
        open_model(load(with_input("meta", weighted, shape=["N", 3])), input_values=given)


def test_opset_3_is_scanned_and_said_to_be_unproven(planted, write, unsearched):
    def body(e, x):
        x = e("Sub", x, np.float32([0.5]), broadcast=1, axis=1, consumed_inputs=[0, 0])
        x = e("Reshape", e("Add", x, np.float32([0.5]), broadcast=1), shape=[-1, SIDE * SIDE])
        z = e("Gemm", x, planted.w1[:, :CLASSES], planted.b1[:CLASSES], broadcast=1)
        return e("Softmax", e("Concat", z))

    report = unsearched(write(body, [1, 1, SIDE, SIDE], opset=3))
    assert (report.verdict, report.accuracy) == ("inconclusive", 1)
    assert "onnxruntime cannot run the file as it is" in report.reasons[0]


def test_an_old_file_that_cannot_be_updated_is_called_old(write):
    with pytest.raises(bdscan.ScanError, match="opset 2, older"):
        load(write(lambda e, x: e("FC", x, normal(2, 2)), opset=2))


def test_the_default_opset_of_onnx(planted, write, unsearched):
    newest = onnx.defs.onnx_opset_version()
    report = unsearched(write(planted.clean_logits, opset=newest))
    assert report.verdict == "clean"
    assert any(f"opset {newest}" in n for n in report.notes) == (newest > plain.newest_opset())
    with pytest.raises(bdscan.ScanError, match=f"opset {newest + 1}, and onnxruntime .* Upgrade"):
        load(write(planted.clean_logits, opset=newest + 1))


def test_erfc_as_tensorflow_exports_it(planted, write, unsearched):
    model = write(lambda e, x: e("Erfc", e("Sub", 4.0, planted.clean_logits(e, x))))
    assert unsearched(model).verdict == "clean"


def test_a_pad_with_axes_between_transposes(planted, write):
    def body(e, x):
        padded = e("Pad", nchw(e, x), [1, 0, 0, 2], None, [2, 3])
        return planted.clean_logits(e, e("Slice", padded, [1, 0], [13, 12], [2, 3]))

    subject = take_in(write(body, ["N", SIDE, SIDE, 1]), planted.images, SETTINGS)
    assert (subject.accuracy, subject.engine.name) == (1, "onnxruntime")


@pytest.mark.parametrize(
    ("body", "shape", "blames_the_size"),
    [
        (lambda e, x: e("MatMul", e("Flatten", x), normal(7, 2)), ["N", 1, "H", "W"], True),
        (lambda e, x: e("MatMul", e("Flatten", x), normal(7, 2)), ["N", 1, SIDE, SIDE], False),
        (lambda e, x: e("Relu", e("Flatten", x), colour=1), ["N", 1, "H", "W"], False),
    ],
)
def test_the_size_is_blamed_only_where_it_can_be_at_fault(write, body, shape, blames_the_size):
    with pytest.raises(bdscan.ScanError) as raised:
        prepare(open_model(load(write(body, shape))), "nchw", (1, SIDE, SIDE))
    assert ("--size" in str(raised.value)) == blames_the_size
    assert "onnxruntime_src" not in str(raised.value)
