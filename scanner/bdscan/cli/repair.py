"""`bdscan repair`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from bdscan.cli.flags import (
    SCANNING,
    ImagesOption,
    ModelArgument,
    VerboseOption,
    flag,
    input_paths,
    with_settings,
)
from bdscan.cli.output import fail, show
from bdscan.cli.progress import progress_bar
from bdscan.cli.supervise import supervised
from bdscan.gate.configuration import configure
from bdscan.support import files

if TYPE_CHECKING:
    from bdscan.defence.repair import Repair

TextOrJson = Annotated[Literal["text", "json"], typer.Option("--format", case_sensitive=False)]


def _told(result: "Repair", output: Path) -> str:
    from bdscan.report import messages, text

    before, after = result.before, result.after
    headline = {
        0: "REPAIRED: the trigger no longer works, and a new scan finds no backdoor.",
        1: "FAILED: the repair did not work. Do not deploy the result; try another --method.",
        3: "UNCONFIRMED: the trigger no longer works, but a new scan cannot vouch for the result.",
    }[result.exit_code]
    reasons = [text.paragraph(reason, "  - ") for reason in result.failures + result.rescan.reasons]
    rows = [
        ("Accuracy", f"{before.accuracy:.1%} before, {after.accuracy:.1%} after"),
        ("Trigger works", f"{before.success_rate:.1%} before, {after.success_rate:.1%} after"),
        ("Measured on", f"{result.images} images that the repair did not use"),
        ("New scan", f"{result.rescan.verdict}, p-value {messages.p_value(result.rescan.p_value)}"),
        ("Written to", str(output)),
    ]
    caution = "Only the recovered trigger can be measured. Prefer a model from a source you trust."
    lines = [headline, *reasons, *text.section(f"Repair by {result.method}", rows), "", caution]
    return "\n".join(lines) + "\n"


@with_settings(SCANNING)
def repair(
    given: dict[str, Any],
    model: ModelArgument,
    images: ImagesOption,
    output: Annotated[Path, flag("FILE", "The ONNX file to write.")],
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
    files.check_output(output, input_paths(given, model, images, report))

    def work() -> int:
        from bdscan.defence.repair import repair
        from bdscan.report import json

        with progress_bar(verbose) as progress:
            settings, saved = configure(given).settings, json.read(report) if report else None
            content, result = repair(model, images, settings, method.lower(), saved, progress)
        files.write(output, content)
        told = result.model_dump(mode="json")
        told["rescan"]["model"]["path"] = str(output)
        show(json.dumps(told) if form == "json" else _told(result, output))
        return result.exit_code

    return supervised(work, fail)
