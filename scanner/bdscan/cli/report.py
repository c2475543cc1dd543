"""`bdscan report` and `bdscan schema`."""

from pathlib import Path
from typing import Annotated

import typer

from bdscan.cli import output
from bdscan.cli.flags import flag


def report(
    saved: Annotated[Path, typer.Argument(metavar="REPORT", help="A report saved as JSON.")],
    forms: output.FormatsOption = None,
    outputs: output.OutputsOption = None,
    artifacts: Annotated[Path | None, flag("DIR", "Save triggers here, as PNG and NPZ.")] = None,
) -> int:
    """Write a saved report in another format. Exits 0 whatever its verdict."""
    from bdscan.report.artifacts import save
    from bdscan.report.json import read

    places, content = output.destinations(forms, outputs, [saved]), read(saved)
    output.deliver(content, places)
    if artifacts:
        save(content, artifacts)
    return 0


def schema() -> int:
    """Print the JSON Schema of the report."""
    from bdscan.report.json import schema

    output.show(schema())
    return 0
