"""`bdscan report` and `bdscan schema`."""

from pathlib import Path
from typing import Annotated

import typer

from bdscan.audit.folder import SUMMARY
from bdscan.cli import output
from bdscan.cli.flags import ArtifactsOption
from bdscan.errors import ScanError


def report(
    saved: Annotated[
        Path,
        typer.Argument(
            metavar="REPORT", help="A scan's JSON, or an audit's summary.json or folder."
        ),
    ],
    forms: output.FormatsOption = None,
    outputs: output.OutputsOption = None,
    artifacts: ArtifactsOption = None,
) -> int:
    """Write a saved report or audit in another format. Exits 0 whatever its verdict."""
    from bdscan.report.json import read_any
    from bdscan.report.model import Report

    saved = saved / SUMMARY if saved.is_dir() else saved
    content = read_any(saved)
    reports = [content] if isinstance(content, Report) else content.models
    inputs = [saved, *(Path(item.model.path) for item in reports if item.model.path)]
    inputs += [Path(item.images.path) for item in reports if item.images]
    places = output.destinations(forms, outputs, inputs)
    if artifacts and not isinstance(content, Report):
        raise ScanError(
            "--artifacts needs the report of one model. Pick it from the audit's results."
        )
    output.deliver(content, places)
    if artifacts:
        output.save_artifacts(reports[0], artifacts, inputs)
    return 0


def schema() -> int:
    """Print the JSON Schema of the report."""
    from bdscan.report.json import schema

    output.show(schema())
    return 0
