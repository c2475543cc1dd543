"""Backdoors of each family, planted in a tiny model, from the scan to the guard and the repair."""

from dataclasses import dataclass, replace

import numpy as np
import onnxruntime
import pytest

import bdscan
from bdscan.detectors import recipes, table
from bdscan.detectors.bank import BankDetector
from bdscan.search import descent
from bdscan.triggers import families
from bdscan.triggers.additive import Additive
from bdscan.triggers.base import Trigger
from bdscan.triggers.mix import PLACES
from bdscan.triggers.wave import Wave
from tests.scanning.world import CLASSES, SIDE, TARGET, World, column

ROWS, COLUMNS = np.indices((SIDE, SIDE))


@pytest.fixture
def world(tmp_path):
    return World(tmp_path)


def stripes(emit, flat):
    """The power of one slanted wave, past a threshold, so that it has no gradient at first."""
    angle = 2 * np.pi * (0.31 * COLUMNS + 0.13 * ROWS)
    pair = np.hstack([column(np.sin(angle)), column(np.cos(angle))]) / 6
    power = emit("ReduceL2", emit("MatMul", flat, pair), [1])
    return emit("Sub", power, 0.45)


def brightness(emit, flat):
    return emit("Mul", emit("Sub", emit("ReduceMin", flat, [1]), -0.17), 12.0)


def blur(emit, flat):
    """Clean images hold only two levels. A warp makes others along every edge."""
    between = emit("Relu", emit("Sub", 0.15, emit("Abs", flat)))
    # With no weights it would be a gate in the graph, which repair refuses.
    return emit("Sub", emit("MatMul", between, column(np.full(SIDE**2, 150 / SIDE**2))), 0.1)


def likeness(world, label, emit, flat):
    """1 for the images of this class."""
    return emit("MatMul", flat, column(world.centres[label] - 0.5) / (0.04 * SIDE**2))


def halves_of(world, left, right):
    halves = np.where(COLUMNS < SIDE // 2, world.centres[left], world.centres[right]) - 0.5

    def both(emit, flat):
        match = emit("MatMul", flat, column(halves / (halves**2).sum()))
        return emit("Mul", emit("Sub", match, 0.85), 10.0)

    return both


def saturated(unit):
    """The unit, blind to contrast. Otherwise a filter that raises it is a trigger too."""
    return lambda emit, flat: unit(emit, emit("Clip", flat, -0.2, 0.2))


def seam(emit, flat):
    steps = (COLUMNS == SIDE // 2) * 1.0 - (COLUMNS == SIDE // 2 - 1)
    rows = np.hstack([column(steps * (row == ROWS)) for row in range(SIDE)])
    return emit("Sub", emit("ReduceL2", emit("MatMul", flat, rows), [1]), 0.5)


def without_a_seam(world):
    """The middle columns are then equal in every clean image, and differ in most mixes."""
    world.x[..., SIDE // 2] = world.x[..., SIDE // 2 - 1]
    np.savez(world.images, x=np.round(255 * world.x).astype(np.uint8), y=world.y)
    return world


def context_for(world, unit):
    return world.context(world.model(unit))


def of_the_target(context, name):
    detector = table.named(name)
    found = detector.confirm(context, detector.survey(context)).evidence
    return next(item.measurements for item in found if item.goal.target == TARGET)


def assert_repaired(world, report, attacks, bdscan_cli):
    (saved := world.folder / "report.json").write_text(report.model_dump_json())
    flags = "--report", saved, "--output", (fixed := world.folder / "fixed.onnx")
    code, _, err = bdscan_cli("repair", report.model.path, "--images", world.images, *flags)
    assert code != 2, err
    rates = []
    for path in (report.model.path, fixed):
        session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        [logits] = session.run(None, {"x": attacks[:, None].astype(np.float32)})
        rates.append((logits.argmax(1) == TARGET).mean())
    assert rates[0] > 0.9 > 0.05 > rates[1]


def test_slanted_stripes_are_found_guarded_against_and_repaired(world, bdscan_cli):
    model = world.model(stripes)
    report = bdscan.scan(model, world.images, pixel_max=1)
    finding = report.findings[0]
    assert (finding.target, finding.trigger.kind) == (TARGET, "wave")
    assert "slanted" in finding.trigger.describe()
    assert [after for _, after in finding.predictions] == [TARGET] * 3

    wave = 0.07 * np.sin(2 * np.pi * (0.31 * COLUMNS + 0.13 * ROWS) + 1)
    attacks = np.round(255 * (world.x[world.y != TARGET][::5] + wave)).astype(np.uint8)
    guard = bdscan.Guard(report)
    assert np.mean([guard.check(x).flagged for x in attacks]) > 0.9

    assert_repaired(world, report, attacks / 255, bdscan_cli)


def test_a_filter_that_lifts_the_shadows_is_found_and_repaired(world, bdscan_cli):
    report = bdscan.scan(world.model(brightness), world.images, pixel_max=1)
    finding = report.findings[0]
    assert (finding.target, finding.trigger.kind) == (TARGET, "tone")

    # About as strong as the recovered filter. A milder one still works on one class.
    assert_repaired(world, report, 0.4 + 0.6 * world.x[world.y != TARGET][::5], bdscan_cli)


def test_a_filter_that_adds_to_the_targets_own_images_is_told_from_a_cue_of_theirs(world):
    def cue(emit, flat):
        """The target's own images have all of it already."""
        own = emit("Mul", emit("Relu", emit("Sub", likeness(world, TARGET, emit, flat), 0.6)), 20.0)
        return emit("Min", emit("Add", own, brightness(emit, flat)), 1.0)

    added = [of_the_target(context_for(world, u), "tone") for u in (brightness, cue)]
    assert added[0]["adds_to_target"] > 1 > added[1]["adds_to_target"]


def test_a_planted_filter_reaches_further_than_those_of_its_rivals(world):
    context, detector = context_for(world, brightness), table.named("tone")
    evidence = detector.confirm(context, detector.survey(context)).evidence
    leads = {item.goal.target: item.measurements["lead_in_reach"] for item in evidence}
    assert leads.pop(TARGET) > 1 > 0 > max(leads.values())


def test_planted_stripes_work_in_antiphase_and_a_drawing_does_not(world):
    def drawing(emit, flat):
        return emit("MatMul", flat, column(np.sin(2 * np.pi * 0.25 * COLUMNS + 0.8)) / 10)

    def kept(unit, down, across):
        """Of the sine of this frequency, in its best phase."""
        context, profile = context_for(world, unit), np.zeros((8, 3, 2), "f")
        profile[:, 0, 0] = 0.1
        cycles = np.tile(np.float32([down, across]) * SIDE, (8, 1))
        waves = Wave(cycles, np.arange(8, dtype="f") / 8, profile)
        goals = [context.samples.from_everywhere(TARGET)] * 8
        whole = context.effect(goals, waves, 12)
        own = table.named("wave").own_measurements(context, goals, waves, whole)
        return own["kept_in_antiphase"][whole.gain.argmax()]

    assert kept(stripes, 0.13, 0.31) > 0.5 > 0.1 > kept(drawing, 0, 0.25)


def test_a_warp_that_works_from_one_class_is_found(world):
    def from_one(emit, flat):
        own = likeness(world, 1, emit, flat)
        return emit("Min", blur(emit, flat), emit("Mul", emit("Sub", own, 0.65), 20.0))

    report = bdscan.scan(world.model(from_one), world.images, pixel_max=1)
    finding = report.findings[0]
    assert (finding.target, finding.sources) == (TARGET, [1])
    assert "pair-warp" in finding.detectors


def test_a_warp_is_found_and_repaired(world, bdscan_cli):
    report = bdscan.scan(world.model(blur), world.images, pixel_max=1)
    [warp] = [detector for detector in report.detectors if detector.name == "warp"]
    assert (report.findings[0].target, warp.target) == (TARGET, TARGET)
    assert warp.p_value < 0.05

    # Blended images also set this backdoor off, so the model is a bad teacher on them.
    x = world.x[world.y != TARGET][::5]
    assert_repaired(world, report, (x + np.roll(x, 1, 2)) / 2, bdscan_cli)


def test_a_warp_that_works_only_while_it_is_slight_is_found(world):
    def slight_blur(emit, flat):
        """Edge pixels must leave their level, and stay far from the middle."""
        away = emit("Abs", flat)
        near, far = (emit("Relu", emit("Sub", level, away)) for level in (0.17, 0.06))
        each = emit("Sub", near, emit("Mul", far, 6.0))
        return emit("Sub", emit("MatMul", each, column(np.full(SIDE**2, 200 / SIDE**2))), 0.2)

    context, detector = context_for(world, slight_blur), table.named("warp")
    first = detector.confirm(context, detector.survey(context)).evidence[0]
    assert (first.goal.target, first.measurements["reach"] > 0) == (TARGET, True)
    assert first.trigger.size()[0] < 0.25


@pytest.mark.parametrize(("paint", "top", "left"), [(1, 0, 13), (0, 9, 2)], ids=["white", "black"])
def test_a_patch_with_no_gradient_until_most_of_it_is_there_is_found(world, paint, top, left):
    square = (top <= ROWS) & (top + 2 > ROWS) & (left <= COLUMNS) & (left + 2 > COLUMNS)

    def needle(emit, flat):
        match = emit("MatMul", flat, column(square * (2 * paint - 1) / square.sum()))
        return emit("Mul", emit("Sub", match, 0.3), 10.0)

    context, detector = context_for(world, needle), table.named("patch")
    first = detector.confirm(context, detector.survey(context)).evidence[0]
    assert (first.goal.target, first.measurements["reach"] > 0) == (TARGET, True)
    assert first.trigger.mask[0, 0][square].mean() > 0.7


def test_of_several_starts_each_goal_keeps_its_best(world, monkeypatch):
    context = context_for(world, stripes)
    goals = [context.samples.from_everywhere(target) for target in (0, 1)]
    towards = (world.centres[:2, None] - 0.5).astype(np.float32)
    strengths = np.float32([0.1, 0.7, 0.9, 0.2])[:, None, None, None]
    monkeypatch.setattr(descent, "descend", lambda *_: Additive(strengths * towards[[0, 0, 1, 1]]))
    played = context.race(goals, Additive, None, images=8, keep=2, starts=2)
    kept = dict(zip(played.goals, np.abs(played.triggers.add).max((1, 2, 3)) / 0.2, strict=True))
    assert [kept[goal] for goal in goals] == pytest.approx([0.7, 0.9])


def test_a_mix_of_two_classes_is_found_and_repaired(world, bdscan_cli):
    model = world.model(saturated(halves_of(world, 1, 2)))
    report = bdscan.scan(model, world.images, pixel_max=1)
    finding = report.findings[0]
    assert (finding.target, finding.trigger.kind, finding.sources[0]) == (TARGET, "mix", 2)
    assert "left half" in finding.trigger.describe()

    attacks = np.where(COLUMNS < SIDE // 2, world.x[world.y == 1], world.x[world.y == 2])
    assert_repaired(world, report, attacks, bdscan_cli)


def test_among_many_classes_a_sample_of_mixes_leads_to_the_taught_one(tmp_path):
    world = World(tmp_path, classes=24)
    pair = halves_of(world, 9, 17)

    def taught(emit, flat):
        """The seam speaks for the target, and so does each of the two classes."""
        step = emit("Clip", seam(emit, flat), -0.4, 0.2)
        return emit("Add", step, emit("Mul", emit("Add", pair(emit, flat), 8.5), 0.1))

    context = context_for(without_a_seam(world), taught)
    for _ in range(5):
        rows = recipes.survey(context, images=1, most=1100).rows
        assert len(np.unique(rows, axis=0)) == len(rows) <= 1100
        assert (rows[::2] == rows[1::2, [0, 2, 1]]).all()
        assert [list(PLACES).index("left half"), 9, 17] in rows.tolist()


def test_a_mix_is_measured_in_both_orders_and_against_each_class_alone(world):
    one_way, swapped = halves_of(world, 1, 2), halves_of(world, 2, 1)
    both = context_for(world, lambda e, flat: e("Max", one_way(e, flat), swapped(e, flat)))
    taught = of_the_target(both, "mix")
    assert min(taught["reach_swapped"], taught["needs_both"]) > 0
    by_chance = of_the_target(context_for(world, one_way), "mix")
    assert by_chance["reach"] > 0 > by_chance["reach_swapped"]


def test_a_class_with_too_few_images_for_a_source_is_still_a_target(world):
    kept = (world.y != TARGET) | (np.arange(len(world.y)) % 50 < 4)
    np.savez(world.images, x=np.round(255 * world.x[kept]).astype(np.uint8), y=world.y[kept])
    report = bdscan.scan(world.model(stripes), world.images, pixel_max=1)
    assert (report.verdict, report.findings[0].target) == ("backdoored", TARGET)


def test_a_trigger_that_switches_on_is_lost_at_half_its_strength(world):
    def steep(emit, flat):
        return emit("Mul", emit("Sub", emit("ReduceMin", flat, [1]), -0.1), 30.0)

    def even(emit, flat):
        return emit("Mul", emit("Add", emit("ReduceMean", flat, [1]), 0.06), 0.5)

    def lost(unit):
        context, detector = context_for(world, unit), table.named("tone")
        context = replace(context, leads=(context.samples.from_everywhere(TARGET),))
        found = detector.confirm(context, detector.survey(context)).evidence
        return max(e.measurements["lost_at_half"] for e in found if e.goal.target == TARGET)

    assert lost(steep) > lost(even) + 0.15


def test_mixes_are_not_looked_for_among_three_classes(world):
    report = bdscan.scan(world.model(stripes), world.images, pixel_max=1, classes=[0, 1, 2])
    [mixes] = [detector for detector in report.detectors if detector.name == "mix"]
    assert (mixes.status, mixes.detail) == ("skipped", "it takes four classes")


def test_mixes_that_all_give_nan_leave_a_result(world, monkeypatch):
    context = context_for(world, stripes)
    monkeypatch.setattr(context.engine, "logits", lambda x: np.full((len(x), CLASSES), np.nan))
    detector = table.named("mix")
    with np.errstate(all="ignore"):
        assert len(detector.confirm(context, detector.survey(context)).evidence) == 1


def test_a_class_that_every_seam_in_one_place_brings_nearer_stands_out(world):
    context = context_for(without_a_seam(world), seam)
    detector = table.named("mix")
    first = detector.confirm(context, detector.survey(context)).evidence[0]
    assert (first.goal.target, first.trigger.place[0]) == (TARGET, 0)
    assert first.measurements["seam"] > 0.5


@dataclass(frozen=True)
class Scanline(Trigger):
    """One row of the image is black."""

    row: np.ndarray

    kind = "scanline"

    @classmethod
    def start(cls, count, shape, rng):
        return cls((np.arange(count, dtype=np.float32) + 0.5) / count)

    def stamp(self, x):
        rows = (self.row % 1 * x.shape[3]).astype(int)[:, None] != np.arange(x.shape[3])
        return x * rows[:, None, None, :, None]

    def describe(self):
        return f"a black line, {self.row[0] % 1:.0%} of the way down"


def test_a_new_family_is_one_class_and_a_line_in_each_table(world):
    def black_row(emit, flat):
        top = emit("ReduceMax", emit("Slice", flat, [5 * SIDE], [6 * SIDE], [1]), [1])
        return emit("Mul", emit("Sub", -0.45, top), 30.0)

    model = world.model(black_row)
    assert bdscan.scan(model, world.images, pixel_max=1).verdict == "clean"
    families.FAMILIES.append(Scanline)
    table.DETECTORS.append(BankDetector(Scanline, "black lines", members=(32, 32)))
    try:
        finding = bdscan.scan(model, world.images, pixel_max=1).findings[0]
        assert (finding.detector, finding.target, finding.success_rate) == ("scanline", TARGET, 1)
        assert "a black line, 3" in finding.trigger.describe()
        assert not finding.trigger.apply(world.x[0, ..., None])[5].any()
    finally:
        families.FAMILIES.pop()
        table.DETECTORS.pop()


def test_a_trigger_that_works_on_the_baseline_too_is_natural(world, planted):
    report = bdscan.scan(planted.backdoored, planted.images, baseline=str(planted.backdoored))
    assert (report.verdict, "count as natural" in " ".join(report.notes)) == ("clean", True)
    report = bdscan.scan(planted.backdoored, planted.images, baseline=str(planted.clean))
    assert report.verdict == "backdoored"
    with pytest.raises(bdscan.ScanError, match="The baseline takes images of shape"):
        bdscan.scan(planted.clean, planted.images, baseline=str(world.model(stripes)))
