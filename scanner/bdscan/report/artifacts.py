"""Each finding's trigger as a picture and as arrays, and the fragility map."""

from pathlib import Path

from bdscan import files
from bdscan.report import pictures
from bdscan.report.model import Report


def contents(report: Report) -> dict[str, bytes]:
    made = {}
    for finding in reversed(report.findings):  # the strongest of a target keeps the name
        if finding.trigger:
            made[f"trigger-target-{finding.target}.png"] = pictures.trigger(finding.trigger)
            made[f"trigger-target-{finding.target}.npz"] = finding.trigger.file()
    if report.fragility:
        made["fragility.png"] = pictures.fragility_map(report.fragility)
    return made


def save(report: Report, folder: Path) -> list[Path]:
    written = []
    for name, content in contents(report).items():
        files.write(folder / name, content)
        written.append(folder / name)
    return written
