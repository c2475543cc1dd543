"""`bdscan check`."""

import logging
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from bdscan.cli import output
from bdscan.cli.flags import (
    GATE,
    OUTPUT,
    SCANNING,
    ArtifactsOption,
    ModelArgument,
    OptionalImages,
    VerboseOption,
    flag,
    input_paths,
    with_settings,
)
from bdscan.cli.progress import progress_bar, remarks
from bdscan.cli.session import Session
from bdscan.errors import ScanError
from bdscan.gate.configuration import configure
from bdscan.settings import Settings
from bdscan.support import files

if TYPE_CHECKING:
    from bdscan.gate.inputs import Inputs
    from bdscan.gate.wall import Answer
    from bdscan.report.model import Report


def _scan(inputs: "Inputs", settings: Settings, verbose: bool) -> "Answer":
    from bdscan.audit.isolation import scanned

    with progress_bar(verbose) as progress:
        return scanned(inputs, settings, progress)


def _keep(report: "Report", artifacts: Path | None, uri: str | None, inputs: "Inputs") -> None:
    for path in output.save_artifacts(report, artifacts, inputs.paths()) if artifacts else []:
        logging.getLogger("bdscan").warning("Saved %s", path)
    if uri:
        from bdscan.models import registry
        from bdscan.report.artifacts import for_the_record

        registry.record(uri, *for_the_record(report))


@with_settings({**SCANNING, **GATE})
def check(
    given: dict[str, Any],
    model: ModelArgument,
    images: OptionalImages = None,
    forms: output.FormatsOption = None,
    outputs: output.OutputsOption = None,
    artifacts: ArtifactsOption = None,
    no_record: Annotated[
        bool, flag("", "Write nothing back to MLflow.", "--no-record", group=OUTPUT)
    ] = False,
    verbose: VerboseOption = False,
) -> int:
    """Scan a classifier for backdoors.

    Exit codes: 0 clean, 1 backdoored, 2 error, 3 inconclusive.
    """
    from bdscan.audit.isolation import report_in
    from bdscan.models import registry

    named = input_paths(given, model, images)
    places, session = output.on_standard_output(forms), None
    try:
        with remarks(verbose):
            wanted = output.destinations(forms, outputs, named)
            paths = [place.path for place in wanted if place.path]
            try:
                session = Session(configure(given))
                pinned = registry.pinned(model) if registry.is_uri(model) else model
                inputs = session.gather(pinned, images)
            except ScanError:
                # The inputs are not all known, so only what holds nothing else may be replaced.
                places = wanted if all(map(output.is_free, paths)) else places
                raise
            session.protect(inputs, paths)
            places = wanted
            for path in paths:
                files.forget_report(path)
            if artifacts:
                files.check_folder(artifacts)
        answer = session.run(partial(_scan, inputs, session.settings, verbose), inputs)
        policy = session.chosen.policy
        report = policy.applied(session.stamped(report_in(answer.text)))
        code = policy.exit_code(report.exit_code)
        try:
            with remarks(verbose):
                to_record = pinned if registry.is_uri(model) and not no_record else None
                _keep(report, artifacts, to_record, inputs)
        except ScanError as error:  # the verdict is still worth having
            output.fail(error)
            code = 1 if code == 1 else 2
        output.deliver(report, places)
    except Exception as error:
        return output.fail(error, model, places, session.stamped if session else None)
    return code
