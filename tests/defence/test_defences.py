"""Repair and the guard, judged by the true trigger, which neither is given."""

import json

import numpy as np
import onnx
import onnxruntime
import pytest
from PIL import Image

import bdscan
from bdscan.defence import repair, tunable_weights
from bdscan.defence.course import course_for
from bdscan.defence.lessons import Lesson, Teacher
from bdscan.detectors.table import DETECTORS
from bdscan.graph.network import open_model, prepare
from bdscan.graph.trace import run
from bdscan.scanning.examine import context_of
from bdscan.scanning.intake import take_in
from bdscan.search.samples import Goal
from bdscan.triggers.additive import Additive
from bdscan.triggers.patch import Patch
from bdscan.triggers.picture import Picture
from bdscan.triggers.tone import Tone
from bdscan.triggers.warp import Warp
from bdscan.triggers.wave import Wave
from tests.conftest import SAMPLES
from tests.graphs import build, normal, small_cnn
from tests.planted import SIDE, TARGET


@pytest.fixture(scope="module")
def saved(planted, tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "report.json"
    path.write_text(bdscan.scan(planted.backdoored, planted.images).model_dump_json())
    return path


def fresh(planted, strength):
    """New images of the other classes, with the true trigger at this strength."""
    x = planted.x[planted.y != TARGET] / 255 + strength * planted.key
    return np.round(255 * (x + normal(*x.shape) * 0.01).clip(0, 1)).astype(np.uint8)


def predictions(path, x):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return session.run(None, {"x": x[:, None] / np.float32(255)})[0].argmax(1)


def test_the_gradients_of_knobs_are_those_of_the_model_that_is_written():
    model = build(small_cnn, ["N", 3, 8, 8])
    network, x = prepare(open_model(model), "nchw", (3, 8, 8)), normal(3, 3, 8, 8)
    setting = tunable_weights.of_weights(network, model)
    [relu] = tunable_weights.layers(network, model, {"Relu"})
    setting[tunable_weights.Knob("bound", relu.outputs[0].name)] = np.ones((6, 1, 1), np.float32)
    wanted, margins = np.eye(4, dtype=np.float32)[:3], np.abs(normal(3, 4))

    def loss(changed):
        [[z]] = run(tunable_weights.applied(model, network, changed), [x])
        z = z.astype(float) + margins
        return (np.log(np.exp(z).sum(1)) - (z * wanted).sum(1)).sum()

    graph = tunable_weights.trainable(network, setting)
    names = [value.name for value in graph.graph.inputs]
    inputs = dict(zip(names, (x, wanted, margins, *setting.values()), strict=True))
    gradients = bdscan.support.runtime.open_session(graph).run(None, inputs)
    for (knob, array), gradient in zip(setting.items(), gradients, strict=True):
        step = 1e-3 * normal(*array.shape)
        change = loss(setting | {knob: array + step}) - loss(setting | {knob: array - step})
        assert change / 2 == pytest.approx((gradient * step).sum(), rel=0.05, abs=2e-6)


@pytest.mark.parametrize("method", ["unlearning", "bounds"])
def test_repair_removes_the_true_trigger(bdscan_cli, planted, saved, tmp_path, method):
    flags = "--output", (fixed := tmp_path / "fixed.onnx"), "--report", saved, "--method", method
    code, out, _ = bdscan_cli("repair", planted.backdoored, "--images", planted.images, *flags)
    assert (code, out[:8]) == (0, "REPAIRED"), out
    assert (predictions(planted.backdoored, fresh(planted, 0.04)) == TARGET).all()
    assert (predictions(fixed, fresh(planted, 0.04)) == TARGET).mean() < 0.05
    assert (predictions(fixed, planted.x) == planted.y).all()
    old, new = (onnx.load(path).graph for path in (planted.backdoored, fixed))
    assert (new.input, [o.name for o in new.output]) == (old.input, [o.name for o in old.output])


def stamped_part(planted, trigger, targets):
    """The stamped images of many lessons, and the class of each."""
    subject = take_in(planted.backdoored, planted.images, bdscan.Settings())
    course, index = course_for([trigger], large=False), np.arange(len(subject.samples.pool))
    teacher = Teacher(subject, index, targets, course, seed=0)
    teacher._varied = subject.samples.fetch  # so that a clean answer tells the class
    lessons = [teacher.lesson([(trigger, index)]) for _ in range(20)]
    plain = np.concatenate([lesson.wanted[: course.stamped] for lesson in lessons])
    parts = ([array[course.clean :] for array in lesson] for lesson in lessons)
    return Lesson(*map(np.concatenate, zip(*parts, strict=True))), plain.argmax(1)


def test_a_stamped_image_is_taught_no_target_but_its_own_class(planted):
    lesson, labels = stamped_part(planted, Additive(0.04 * planted.key[None, None]), [TARGET])
    assert lesson.wanted.sum(1) == pytest.approx(1)
    assert not lesson.wanted[labels != TARGET, TARGET].any()
    assert (lesson.wanted.argmax(1) == labels).all()
    assert not lesson.margins.any()


def test_a_backdoor_that_no_finding_names_is_not_taught_again(planted):
    """As in an all-to-all attack, where one patch sends each class to another."""
    lesson, labels = stamped_part(planted, Additive(0.04 * planted.key[None, None]), [0])
    assert (lesson.wanted.argmax(1) == labels).all()


def test_under_a_filter_the_target_must_lose_by_a_margin(planted):
    trigger = Tone.start(1, (1, SIDE, SIDE), np.random.default_rng(0))
    lesson, _ = stamped_part(planted, trigger, [TARGET])
    assert ((lesson.margins > 0) == (lesson.wanted == 0))[:, TARGET].all()
    assert lesson.margins[:, TARGET].any()
    assert not np.delete(lesson.margins, TARGET, 1).any()


@pytest.mark.parametrize("family", [Tone, Wave, Warp])
def test_a_repair_pursues_the_family_that_was_found_and_a_picture(planted, family):
    """Unlearning the patches that any model answers to costs accuracy, and removes no filter."""
    subject = take_in(planted.backdoored, planted.images, settings := bdscan.Settings())
    context = context_of(subject, settings, 2)
    known = family.start(1, context.samples.shape, context.rng)
    found = [detector.pursue(context, Goal((0, 1), TARGET), known) for detector in DETECTORS]
    assert {type(trigger) for trigger in found if trigger is not None} == {family, Picture}


def test_on_large_images_only_a_patch_takes_the_full_course():
    wave, patch = (
        family.start(1, (3, 128, 128), np.random.default_rng(0)) for family in (Wave, Patch)
    )
    brief, full = course_for([wave], large=True), course_for([patch], large=False)
    assert brief.rounds * brief.steps < full.rounds * full.steps
    assert course_for([patch], large=True) == full
    assert course_for([wave, patch], large=True).steps == full.steps


def test_a_repair_that_changes_nothing_says_that_it_failed(
    bdscan_cli, planted, tmp_path, monkeypatch
):
    idle = course_for([], large=False)._replace(steps=0)
    monkeypatch.setattr("bdscan.defence.methods.course_for", lambda *_: idle)
    flags = "--images", planted.images, "--output", tmp_path / "fixed.onnx", "--format", "json"
    code, out, _ = bdscan_cli("repair", planted.backdoored, *flags)
    told = json.loads(out)
    assert (code, told["rescan"]["verdict"], len(told["failures"])) == (1, "backdoored", 2)


@pytest.mark.parametrize("idle_try", [0, 1])
def test_of_two_tries_the_better_is_written(planted, saved, monkeypatch, idle_try):
    report, trained = bdscan.Report.model_validate_json(saved.read_text()), repair.treated

    def idle(subject, *_):
        return tunable_weights.of_weights(subject.network, subject.resolved.model)

    tries = [trained]
    tries.insert(idle_try, idle)
    monkeypatch.setattr(repair, "treated", lambda *arguments: tries.pop(0)(*arguments))
    monkeypatch.setattr(repair, "scan", lambda *_, **__: report)
    arguments = str(planted.backdoored), planted.images, bdscan.Settings(), "unlearning", report
    content, told = repair.repair(*arguments)
    assert not tries
    assert (predictions(content, fresh(planted, 0.04)) == TARGET).mean() < 0.05
    assert (told.exit_code, told.after.success_rate < 0.05) == (1, True)
    assert ("the first was kept" in told.failures[-1]) == (idle_try == 1)


def test_fine_pruning_silences_channels_and_keeps_the_accuracy(bdscan_cli, tmp_path):
    flags = "--images", SAMPLES / "images.npz", "--output", tmp_path / "fixed.onnx"
    flags += "--method", "fine-pruning", "--profile", "quick", "--format", "json"
    told = json.loads(bdscan_cli("repair", SAMPLES / "backdoored.onnx", *flags)[1])
    assert told["after"]["accuracy"] > told["before"]["accuracy"] - 0.05
    weights = map(onnx.numpy_helper.to_array, onnx.load(tmp_path / "fixed.onnx").graph.initializer)
    assert any(w.ndim == 4 and not w.any((1, 2, 3)).all() for w in weights)


def test_what_cannot_be_repaired_writes_nothing(bdscan_cli, planted, saved, tmp_path):
    flags = "--images", planted.images, "--output", tmp_path / "fixed.onnx"
    for more, message in [
        ([planted.clean], "verdict is clean"),
        ([planted.clean, "--report", saved], "about another model"),
        ([planted.backdoored, "--method", "prayer"], "--method cannot be"),
        ([planted.backdoored, "--method", "fine-pruning"], "needs a convolution"),
        ([planted.backdoored, "--output", planted.backdoored], "would be overwritten"),
    ]:
        code, _, err = bdscan_cli("repair", *flags, *more)
        assert code == 2
        assert message in err
    assert not list(tmp_path.iterdir())


def test_the_guard_flags_the_true_trigger_at_the_chosen_false_alarm_rate(planted, saved):
    guard = bdscan.Guard(saved, false_alarms=0.1)
    assert all(guard.check(x).flagged for x in fresh(planted, 0.04))
    assert not any(guard.check(Image.fromarray(x)).flagged for x in fresh(planted, 0))
    centre = planted.x[planted.y == TARGET].mean(0)
    real = (centre + 0.02 * 255 * normal(300, *centre.shape)).round().astype(np.uint8)
    assert 0.01 < np.mean([guard.check(x).flagged for x in real]) < 0.2
    with pytest.raises(bdscan.ScanError, match="needs 1000 clean images"):
        bdscan.Guard(saved, false_alarms=0.001)
    with pytest.raises(bdscan.ScanError, match="uint8"):
        guard.check(centre)


def test_the_guard_asks_for_a_scan_with_images(planted):
    with pytest.raises(bdscan.ScanError, match="Scan the model with --images"):
        bdscan.Guard(bdscan.scan(planted.backdoored), images=planted.images)


def test_the_guard_command(bdscan_cli, planted, saved, tmp_path):
    Image.fromarray(fresh(planted, 0)[0]).save(tmp_path / "plain.png")
    assert bdscan_cli("guard", saved, tmp_path)[:2] == (0, "0 of 1 images flagged.\n")
    (tmp_path / "broken.png").touch()
    assert bdscan_cli("guard", saved, tmp_path)[0] == 2
    Image.fromarray(fresh(planted, 0.04)[0]).save(tmp_path / "attack.png")
    code, out, _ = bdscan_cli("guard", saved, tmp_path, "--format", "json")
    assert (code, [row["flagged"] for row in json.loads(out)["images"]]) == (1, [True, None, False])
