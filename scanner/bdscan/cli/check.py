"""`bdscan check`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from bdscan import files
from bdscan.cli.output import Format, deliver, fail
from bdscan.cli.progress import progress_bar
from bdscan.settings import Settings, parse_settings


def _flag(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, show_default=False)


# Values stay text here. Settings checks them, in the same way for flags and for Python.
Text = str | None


def check(
    context: typer.Context,
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="The classifier, as ONNX.")],
    images: Annotated[
        Path, _flag("DIR|NPZ", "Clean images: a subfolder a class, a flat folder or an .npz.")
    ],
    labels: Annotated[Text, _flag("FILE", "Class names in the order of the outputs.")] = None,
    pixel_max: Annotated[Text, _flag("1|255", "White, before mean and std. Inferred.")] = None,
    mean: Annotated[Text, _flag("R,G,B", "Subtracted from the pixels. Inferred.")] = None,
    std: Annotated[Text, _flag("R,G,B", "Divides the pixels. Inferred.")] = None,
    channel_order: Annotated[Text, _flag("rgb|bgr", "As the model takes it. Inferred.")] = None,
    layout: Annotated[Text, _flag("nchw|nhwc", "As the model takes it. Inferred.")] = None,
    size: Annotated[Text, _flag("H,W", "For a model that takes any image size.")] = None,
    input: Annotated[Text, _flag("NAME", "The image input, among several.")] = None,
    logits: Annotated[Text, _flag("NAME", "The class scores, among several outputs.")] = None,
    layer: Annotated[Text, _flag("NAME", "Also search at this inner tensor.")] = None,
    profile: Annotated[Text, _flag("NAME", "quick, standard (default), thorough or paper.")] = None,
    alpha: Annotated[Text, _flag("RATE", "The false-alarm rate. Default 0.05.")] = None,
    images_per_class: Annotated[Text, _flag("N", "Use at most this many.")] = None,
    seed: Annotated[Text, _flag("N", "For every random choice. Default 0.")] = None,
    engine: Annotated[Text, _flag("NAME", "auto (default), onnxruntime or torch.")] = None,
    device: Annotated[Text, _flag("NAME", "auto (default), cpu, cuda or cuda:N.")] = None,
    threads: Annotated[Text, _flag("N", "CPU threads. Default: every core.")] = None,
    form: Annotated[
        Format, typer.Option("--format", case_sensitive=False, help="The report's form.")
    ] = "text",
    output: Annotated[Path | None, _flag("FILE", "Write the report here.")] = None,
    artifacts: Annotated[Path | None, _flag("DIR", "Save triggers here, as PNG and NPZ.")] = None,
) -> int:
    """Scan a classifier for backdoors.

    Exit codes: 0 clean, 1 backdoored, 2 error, 3 inconclusive.
    """
    given = {
        k: v for k, v in context.params.items() if k in Settings.model_fields and v is not None
    }
    writable = None
    try:
        if output:
            files.check_output(output, [model, images, *([Path(labels)] if labels else [])])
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
        return fail(error, str(model), form, writable)
    return report.exit_code
