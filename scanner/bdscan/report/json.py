"""The report for programs."""

import json

from bdscan.report.model import Report


def render(report: Report) -> str:
    """ASCII only, so that no name in it depends on the reader's encoding or moves a terminal."""
    return json.dumps(report.model_dump(mode="json"), indent=2, allow_nan=False) + "\n"
