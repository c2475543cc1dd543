from bdscan.detectors.base import Evidence
from bdscan.detectors.leads import with_leads_among_suspects
from bdscan.search.samples import Goal

NAMES = "sameness", "undistilled", "middle_novelty", "overshoot"


def leads(*rows):
    evidence = [Evidence(Goal((0,), t), None, dict.fromkeys(NAMES, value)) for t, value in rows]
    return [item.measurements["undistilled_lead"] for item in with_leads_among_suspects(evidence)]


def test_a_suspect_is_compared_only_with_those_of_other_targets():
    assert leads((1, 5.0), (1, 3.0), (2, 1.0)) == [4, 2, -3]


def test_what_all_targets_share_is_no_lead():
    assert leads((1, 9.0), (2, 9.0)) == leads((1, 9.0), (1, 2.0)) == [0, 0]
