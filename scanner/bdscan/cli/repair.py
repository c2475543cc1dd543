"""`bdscan repair`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from bdscan.cli.flags import (
    OUTPUT,
    SCANNING,
    ImagesOption,
    ModelArgument,
    VerboseOption,
    flag,
    with_settings,
)
from bdscan.cli.output import show
from bdscan.cli.progress import progress_bar
from bdscan.cli.session import Session
from bdscan.gate.configuration import configure
from bdscan.settings import Settings
from bdscan.support import files

if TYPE_CHECKING:
    from bdscan.defence.repair import Repair
    from bdscan.gate.inputs import Inputs
    from bdscan.gate.wall import Answer
    from bdscan.report.model import Report, SettingsOrigin

TextOrJson = Annotated[
    Literal["text", "json"], typer.Option("--format", case_sensitive=False, rich_help_panel=OUTPUT)
]


def _told(result: "Repair", output: Path, origin: "SettingsOrigin") -> str:
    from bdscan.report import messages, text

    before, after = result.before, result.after
    headline = {
        0: "REPAIRED: the recovered trigger no longer works, and a new scan finds no backdoor.",
        1: "FAILED: the repair did not work. Do not deploy the result; try another --method.",
        3: "UNCONFIRMED: the recovered trigger no longer works, but a new scan cannot tell.",
    }[result.exit_code]
    reasons = [text.paragraph(reason, "  - ") for reason in result.failures + result.rescan.reasons]
    rows = [
        ("Accuracy", f"{before.accuracy:.1%} before, {after.accuracy:.1%} after"),
        ("Trigger works", f"{before.success_rate:.1%} before, {after.success_rate:.1%} after"),
        ("Measured on", f"{result.images} images that the repair did not use"),
        ("New scan", f"{result.rescan.verdict}, p-value {messages.p_value(result.rescan.p_value)}"),
        ("Written to", str(output)),
    ]
    if origin.file:
        changed = "; ".join(f"{name} = {value}" for name, value in origin.changed.items())
        rows.append(("Settings", changed or origin.file))
    if origin.weakened:
        headline += f" {origin.file} weakened the scan: {', '.join(origin.weakened)}."
    caution = "Only the recovered trigger can be measured. Prefer a model from a source you trust."
    lines = [
        text.paragraph(headline),
        *reasons,
        *text.section(f"Repair by {result.method}", rows),
        "",
        caution,
    ]
    return "\n".join(lines) + "\n"


def _repair(
    inputs: "Inputs",
    images: Path,
    settings: Settings,
    method: str,
    saved: "Report | None",
    verbose: bool,
) -> "Answer":
    from bdscan.defence.repair import repair
    from bdscan.gate.wall import Answer
    from bdscan.report.json import dumps

    model: Any = inputs.fetched
    with progress_bar(verbose) as progress:
        content, result = repair(model, images, inputs.local(settings), method, saved, progress)
    return Answer(dumps(result.model_dump(mode="json")), content)


@with_settings(SCANNING)
def repair(
    given: dict[str, Any],
    model: ModelArgument,
    images: ImagesOption,
    output: Annotated[Path, flag("FILE", "The ONNX file to write.", group=OUTPUT)],
    method: Annotated[
        str, flag("NAME", "unlearning (default), fine-pruning or bounds.")
    ] = "unlearning",
    report: Annotated[Path | None, flag("FILE", "A scan's JSON, to save scanning first.")] = None,
    form: TextOrJson = "text",
    verbose: VerboseOption = False,
) -> int:
    """Write a copy of a model without the backdoor that a scan finds, and scan that again.

    Exit codes: 0 repaired, 1 failed, 2 error or nothing to repair, 3 the new scan is inconclusive.
    """
    from json import loads

    from bdscan.defence.repair import Repair
    from bdscan.report import json

    files.check_output(output, filter(None, [report]))
    session, saved = Session(configure(given)), json.read(report) if report else None
    inputs = session.gather(model, images)
    session.protect(inputs, [output])
    work = partial(_repair, inputs, images, session.settings, method.lower(), saved, verbose)
    answer = session.run(work, inputs)
    result = Repair.model_validate(loads(answer.text))
    files.write(output, answer.content)
    known = session.stamped(result.rescan).model_dump(
        mode="json", include={"settings_origin", "confinement"}
    )
    told = result.model_dump(mode="json")
    told["rescan"] |= known
    told["rescan"]["model"]["path"] = str(output)
    show(json.dumps(told) if form == "json" else _told(result, output, session.chosen.origin()))
    return result.exit_code
