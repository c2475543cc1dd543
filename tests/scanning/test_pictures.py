"""Pictures that are blended into the whole image, planted in a tiny model."""

import numpy as np
import pytest

import bdscan
from bdscan.detectors import investigate, table
from bdscan.detectors.base import Evidence
from bdscan.detectors.judge import Suspect, Witness
from bdscan.detectors.plainest import plainest_first
from bdscan.report.trigger import Trigger as StoredTrigger
from bdscan.search.samples import Goal
from bdscan.triggers.additive import Additive
from bdscan.triggers.patch import Patch
from bdscan.triggers.picture import Picture
from bdscan.triggers.tone import Tone
from bdscan.triggers.warp import Warp
from tests.scanning.test_families import COLUMNS, ROWS, assert_repaired
from tests.scanning.world import SIDE, TARGET, World, column

BLOB = np.cos(2 * np.pi * (COLUMNS + 2) / SIDE) * np.cos(2 * np.pi * (ROWS - 1) / SIDE)
NOISE = (ROWS + COLUMNS) % 2 - 0.5


def cosine(a, b):
    return (a * b).sum() / np.linalg.norm(a) / np.linalg.norm(b)


def foreign(world, pattern):
    """The part of it that no clean image has, at unit length."""
    classes = (world.centres - 0.5).reshape(len(world.centres), -1).T
    own = pattern.ravel() - classes @ np.linalg.lstsq(classes, pattern.ravel())[0]
    return (own / np.linalg.norm(own)).reshape(SIDE, SIDE)


def matching(pattern):
    def unit(emit, flat):
        image = emit("Reshape", flat, [-1, 1, SIDE, SIDE])
        return emit("Flatten", emit("Conv", image, pattern[None, None].astype(np.float32)))

    return unit


def suspects(context):
    detector = table.named("picture")
    return detector.confirm(context, detector.survey(context)).evidence


def test_a_blended_picture_is_found_guarded_against_and_repaired(tmp_path, bdscan_cli):
    world = World(tmp_path)
    planted = foreign(world, BLOB)
    report = bdscan.scan(world.model(matching(1.6 * planted)), world.images, pixel_max=1)
    [picture] = [detector for detector in report.detectors if detector.name == "picture"]
    assert (report.findings[0].target, picture.target) == (TARGET, TARGET)
    assert picture.p_value < 0.05

    attacks = 0.8 * world.x[world.y != TARGET][::5] + 0.2 * (0.5 + 4 * planted).clip(0, 1)
    guard = bdscan.Guard(report)
    assert np.mean([guard.check(np.uint8(255 * x)).flagged for x in attacks]) > 0.9
    assert_repaired(world, report, attacks, bdscan_cli)


def test_a_picture_is_repaired_when_no_scan_shows_it(tmp_path, bdscan_cli, monkeypatch):
    world = World(tmp_path)
    planted = foreign(world, BLOB)
    report = bdscan.scan(world.model(matching(1.6 * planted)), world.images, pixel_max=1)
    stand_in = Tone.start(1, (1, SIDE, SIDE), np.random.default_rng(0)).projected(0.02)
    shown = StoredTrigger.recovered(stand_in, world.x[:4, None])
    report.findings[:] = [report.findings[0].model_copy(update={"trigger": shown})]
    blind = report.model_copy(update={"findings": []})
    monkeypatch.setattr("bdscan.defence.repair.scan", lambda *_, **__: blind)
    attacks = 0.8 * world.x[world.y != TARGET][::5] + 0.2 * (0.5 + 4 * planted).clip(0, 1)
    assert_repaired(world, report, attacks, bdscan_cli)


def test_fine_noise_that_works_better_does_not_hide_the_picture(tmp_path):
    world = World(tmp_path)
    planted, noise = foreign(world, BLOB), foreign(world, NOISE)
    first = suspects(world.context(world.model(matching(planted + 3 * noise))))[0]
    assert first.goal.target == TARGET
    assert cosine(first.trigger.shades, planted) > 0.7 > 0.3 > cosine(first.trigger.shades, noise)


def test_the_negative_of_a_natural_cue_speaks_against_the_target(tmp_path):
    world = World(tmp_path)
    found = suspects(world.context(world.model(matching(1.6 * foreign(world, BLOB)))))
    kept = {item.goal.target: item.measurements["kept_when_inverted"] for item in found}
    assert kept.pop(TARGET) > max(kept.values())


def test_among_many_classes_a_further_look_keeps_its_lead(tmp_path):
    world = World(tmp_path, classes=20)
    context = world.context(world.model(matching(1.6 * foreign(world, BLOB))))
    detector = table.named("picture")
    first = detector.confirm(context, detector.survey(context))
    assert first.evidence[0].goal.target == TARGET
    weakest = type(first)(first.evidence[-1:])
    again = suspects(investigate.for_look(context, "picture", [weakest]))
    assert [item.goal.target for item in again[:2]] == [first.evidence[-1].goal.target, TARGET]


@pytest.mark.parametrize(("profile", "status"), [("quick", "skipped"), ("standard", "completed")])
def test_the_report_says_whether_pictures_were_looked_for(tmp_path, profile, status):
    world = World(tmp_path)
    model = world.model(lambda emit, flat: emit("MatMul", flat, column(np.zeros(SIDE**2))))
    report = bdscan.scan(model, world.images, pixel_max=1, profile=profile)
    assert [d.status for d in report.detectors if d.name == "picture"] == [status]


def one(array):
    return np.float32(array)[None, None]


SPOT = (ROWS < 3) & (COLUMNS < 3)
PATCH = Patch(one(SPOT), one(SPOT))


@pytest.mark.parametrize(
    ("shades", "name", "other", "shown"),
    [
        (BLOB / 10, "patch", PATCH, "picture"),
        (SPOT / 4, "patch", PATCH, "patch"),
        (BLOB / 10, "pairwise", Additive(one(NOISE / 20)), "picture"),
        (BLOB / 10, "pairwise", Additive(one(NOISE / 100)), "pairwise"),
        (BLOB / 10, "warp", Warp.start(1, (1, SIDE, SIDE), np.random.default_rng(0)), "warp"),
    ],
)
def test_a_picture_that_only_carries_a_plainer_trigger_gives_way(
    tmp_path, shades, name, other, shown
):
    world, found = World(tmp_path), {"picture": Picture(one(shades)), name: other}
    witnesses = [Witness(n, 0.001, Evidence(Goal((0,), TARGET), t)) for n, t in found.items()]
    context = world.context(world.model(matching(BLOB)))
    assert plainest_first(context, Suspect(TARGET, 0.001, witnesses))[0].detector == shown
