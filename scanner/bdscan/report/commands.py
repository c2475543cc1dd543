"""The commands that a report offers, complete and ready for a shell."""

import os
import shlex
from collections.abc import Container, Iterator

from bdscan.report.model import Report
from bdscan.settings import flag_of

_SAVED = "report.json"
# `guard` takes the preprocessing from the report, but no say in how a file is opened.
_OPENING = (
    *("arch", "trust_code", "converter_python", "convert_timeout"),
    *("weights", "revision", "input_values", "labels"),
)


def _flags(report: Report, only: Container[str] | None = None) -> Iterator[str]:
    given = report.settings
    values = given.model_dump(mode="json", exclude_defaults=True) if given else {}
    if report.model.commit:
        values["revision"] = report.model.commit
    for name, value in values.items():
        if only is None or name in only:
            text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
            yield from [flag_of(name)] if value is True else [flag_of(name), text]


def _on_the_model(verb: str, report: Report, *more: str) -> str:
    path = report.model.path
    path = f".{os.sep}{path}" if path.startswith("-") else path
    images = ["--images", report.images.path] if report.images else []
    return shlex.join(["bdscan", verb, path, *images, *_flags(report), *more])


def offered(report: Report) -> Iterator[tuple[str, str]]:
    """What each does, and the command. The later ones read what the first writes."""
    if not (report.images and report.settings):
        return
    if not any(f.trigger and f.trigger.kind != "inner" for f in report.findings):
        yield "Run this scan again", _on_the_model("check", report)
        return
    yield (
        "Run this scan again, and keep its report and triggers",
        _on_the_model("check", report, "--output", _SAVED, "--artifacts", "triggers"),
    )
    yield (
        "Write a copy of the model that has unlearnt the recovered trigger",
        _on_the_model("repair", report, "--report", _SAVED, "--output", "repaired.onnx"),
    )
    yield (
        "Flag the images in the folder incoming that carry the trigger",
        shlex.join(["bdscan", "guard", _SAVED, "incoming", *_flags(report, _OPENING)]),
    )
