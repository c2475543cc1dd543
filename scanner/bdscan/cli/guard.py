"""`bdscan guard`."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bdscan.cli.flags import CONFIG, IMAGES, LOADING, flag, with_settings
from bdscan.cli.output import show
from bdscan.cli.repair import TextOrJson
from bdscan.cli.session import Session
from bdscan.errors import ScanError
from bdscan.gate.configuration import configure

if TYPE_CHECKING:
    from bdscan.defence.guard import Guard
    from bdscan.gate.wall import Answer
    from bdscan.report.model import Report

_SETTINGS = [*LOADING, "labels", "device", "threads", "seed"]


def _decisions(guard: "Guard", incoming: list[Path]) -> Iterator[dict[str, Any]]:
    from bdscan.images.read import every_picture

    for path in incoming:
        for name, opener in every_picture(path):
            try:
                picture = opener()
            except Exception:  # decoders raise many kinds on damaged files
                yield {"image": name, "flagged": None, "predicted": None, "p_value": None}
            else:
                yield {"image": name, **vars(guard.check(picture))}


def _decide(report: "Report", incoming: list[Path], **options: Any) -> "Answer":
    from bdscan.defence.guard import Guard
    from bdscan.gate.wall import Answer

    return Answer(json.dumps(list(_decisions(Guard(report, **options), incoming))))


@with_settings([*_SETTINGS, *CONFIG])
def guard(
    given: dict[str, Any],
    report: Annotated[Path, typer.Argument(metavar="REPORT", help="A scan's JSON.")],
    incoming: Annotated[
        list[Path], typer.Argument(metavar="INCOMING...", help="Images, folders, zips or .npz.")
    ],
    model: Annotated[str | None, flag("MODEL", "Default: the one that was scanned.")] = None,
    images: Annotated[
        Path | None, flag("PATH", "Clean images. Default: the scan's.", group=IMAGES)
    ] = None,
    false_alarms: Annotated[float, flag("RATE", "Of a target's images. Default 0.05.")] = 0.05,
    form: TextOrJson = "text",
) -> int:
    """Flag incoming images that carry a trigger that a scan found.

    Exit 1 if any is flagged, else 2 if any could not be read, else 0.
    """
    from bdscan.report.json import dumps, read
    from bdscan.report.messages import plain
    from bdscan.report.model import SCHEMA_VERSION

    session, saved = Session(configure(given)), read(report)
    images = images or (Path(saved.images.path) if saved.images else None)
    inputs = session.gather(model or saved.model.path, images)
    options = session.settings.model_dump(include=set(_SETTINGS))
    options |= {"model": inputs.fetched, "images": images, "false_alarms": false_alarms}
    answer = session.run(partial(_decide, saved, incoming, **options), inputs, incoming)
    if not (rows := json.loads(answer.text)):
        raise ScanError("There are no incoming images. Name images, or a folder of them.")
    flagged, unread = (sum(row["flagged"] is kind for row in rows) for kind in (True, None))
    if form == "json":
        known = session.stamped(saved).model_dump(
            mode="json", include={"settings_origin", "confinement"}
        )
        show(dumps({"schema_version": SCHEMA_VERSION, "images": rows, **known}))
    else:
        for row in (row for row in rows if row["flagged"] is not False):
            said = "flagged   " if row["flagged"] else "unreadable"
            show(f"{said} {plain(row['image'])}\n")
        rest = f", {unread} unreadable" * bool(unread)
        show(f"{flagged} of {len(rows)} images flagged{rest}.\n")
    return 1 if flagged else 2 if unread else 0
