"""`bdscan check`."""

import logging
from pathlib import Path
from typing import Annotated, Any

from bdscan.cli import output
from bdscan.cli.flags import (
    GATE,
    SCANNING,
    ImagesOption,
    ModelArgument,
    VerboseOption,
    flag,
    input_paths,
    with_settings,
)
from bdscan.cli.progress import progress_bar
from bdscan.cli.supervise import supervised
from bdscan.errors import ScanError
from bdscan.gate.configuration import configure
from bdscan.models import registry
from bdscan.support import files


@with_settings({**SCANNING, **GATE})
def check(
    given: dict[str, Any],
    model: ModelArgument,
    images: ImagesOption,
    forms: output.FormatsOption = None,
    outputs: output.OutputsOption = None,
    artifacts: Annotated[Path | None, flag("DIR", "Save triggers here, as PNG and NPZ.")] = None,
    no_record: Annotated[bool, flag("", "Write nothing back to MLflow.", "--no-record")] = False,
    verbose: VerboseOption = False,
) -> int:
    """Scan a classifier for backdoors.

    Exit codes: 0 clean, 1 backdoored, 2 error, 3 inconclusive.
    """
    try:
        places = output.destinations(forms, outputs, input_paths(given, model, images))
    except ScanError as error:
        return output.fail(error, model, output.on_standard_output(forms))

    def work() -> int:
        with progress_bar(verbose) as progress:
            chosen = configure(given)
            try:  # the labels may have been named by a variable or a file
                output.destinations(forms, outputs, filter(None, [chosen.settings.labels]))
            except ScanError as error:
                return output.fail(error, model, output.on_standard_output(forms))
            if artifacts:
                files.check_folder(artifacts)

            from bdscan.report.artifacts import for_the_record, save
            from bdscan.scanning.scan import scan

            pinned = registry.pinned(model) if registry.is_uri(model) else model
            report = chosen.policy.applied(scan(pinned, images, chosen.settings, progress=progress))
            code, log = chosen.policy.exit_code(report.exit_code), logging.getLogger("bdscan")
            try:
                for path in save(report, artifacts) if artifacts else []:
                    log.warning("Saved %s", path)
                if registry.is_uri(model) and not no_record:
                    registry.record(pinned, *for_the_record(report))
            except ScanError as error:  # the verdict is still worth having
                output.fail(error)
                code = 1 if code == 1 else 2
        output.deliver(report, places)
        return code

    return supervised(work, lambda error: output.fail(error, model, places))
