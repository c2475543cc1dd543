"""The best members of a bank for each target, measured from the survey's own passes."""

import pytest

from bdscan.detectors import investigate, table
from bdscan.detectors.panel import panels
from bdscan.search import bank
from tests.scanning.test_blends import graininess
from tests.scanning.test_families import stripes
from tests.scanning.world import CLASSES, TARGET, LargeWorld, World


@pytest.fixture
def context(tmp_path):
    world = LargeWorld(tmp_path)
    return world.context(world.model(graininess))


def test_the_panel_of_a_taught_texture_stands_out_from_those_of_other_targets(context):
    survey = table.named("blend").survey(context)
    found = panels(context, survey.trace, survey.merits, range(CLASSES))
    taught = found.pop(TARGET)
    for name in ("panel_purity", "panel_economy_lead"):
        assert taught[name] > max(other[name] for other in found.values()) + 0.05


def test_a_traced_survey_runs_each_image_once_and_ranks_as_a_plain_one(context):
    context.routes()
    before = context.engine.cost.forward_images
    survey = table.named("blend").survey(context)
    panels(context, survey.trace, survey.merits, range(CLASSES))
    index = survey.trace.index[0]
    assert context.engine.cost.forward_images - before == (len(survey.triggers) + 1) * len(index)

    closed = bank.responses(context.engine, context.samples, survey.triggers, index)
    assert survey.merits == pytest.approx(bank.merits(context.samples, closed, index), abs=1e-4)


@pytest.mark.parametrize("name", ["wave", "tone"])
def test_only_the_weights_for_large_images_read_a_panel(context, tmp_path_factory, name):
    small, detector = World(tmp_path_factory.mktemp("small")), table.named(name)
    for own, large in ((context, True), (small.context(small.model(stripes)), False)):
        result = detector.confirm(own, detector.survey(own))
        weights = investigate.weights_of(name, [result])
        assert ("panel_purity" in weights) == large
        assert set(weights) - set(result.evidence[0].measurements) == {"bias"}
