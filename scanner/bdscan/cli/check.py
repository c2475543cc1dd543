"""`bdscan check`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from bdscan import files
from bdscan.cli.flags import ALL, ImagesOption, ModelArgument, flag, with_settings
from bdscan.cli.output import Format, deliver, fail
from bdscan.cli.progress import progress_bar
from bdscan.settings import parse_settings


@with_settings(ALL)
def check(
    given: dict[str, Any],
    model: ModelArgument,
    images: ImagesOption,
    form: Annotated[
        Format, typer.Option("--format", case_sensitive=False, help="The report's form.")
    ] = "text",
    output: Annotated[Path | None, flag("FILE", "Write the report here.")] = None,
    artifacts: Annotated[Path | None, flag("DIR", "Save triggers here, as PNG and NPZ.")] = None,
) -> int:
    """Scan a classifier for backdoors.

    Exit codes: 0 clean, 1 backdoored, 2 error, 3 inconclusive.
    """
    writable = None
    try:
        if output:
            files.check_output(output, [Path(model), images, Path(given.get("labels", model))])
            writable = output
        if artifacts:
            files.check_folder(artifacts)
        settings = parse_settings(given)

        from bdscan.report.artifacts import save
        from bdscan.report.text import plain
        from bdscan.scanning.scan import scan

        with progress_bar() as progress:
            report = scan(model, images, settings, progress=progress)
        for path in save(report, artifacts) if artifacts else []:
            print(f"Saved {plain(str(path))}", file=sys.stderr)
        deliver(report, form, output)
    except Exception as error:
        return fail(error, model, form, writable)
    return report.exit_code
