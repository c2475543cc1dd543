"""Each finding's trigger as a picture and as arrays, and the fragility map."""

from pathlib import Path

from bdscan.report import html, json, pictures
from bdscan.report.model import Report
from bdscan.support import files


def contents(report: Report) -> dict[str, bytes]:
    made = {}
    for finding in reversed(report.findings):  # the strongest of a target keeps the name
        if finding.trigger:
            made[f"trigger-target-{finding.target}.png"] = pictures.trigger(finding.trigger)
            made[f"trigger-target-{finding.target}.npz"] = finding.trigger.file()
    if report.fragility:
        made["fragility.png"] = pictures.fragility_map(report.fragility)
    return made


def for_the_record(report: Report) -> tuple[dict[str, str], dict[str, bytes]]:
    """The tags and the files that a model registry keeps."""
    tags = {
        "bdscan.verdict": report.verdict,
        "bdscan.p_value": "" if report.p_value is None else f"{report.p_value:.3g}",
        "bdscan.sha256": report.model.sha256 or "unknown",
        "bdscan.version": report.bdscan_version,
    }
    pages = {
        "report.json": json.render(report).encode(),
        "report.html": html.render(report).encode(),
    }
    return tags, contents(report) | pages


def save(report: Report, folder: Path) -> list[Path]:
    written = []
    for name, content in contents(report).items():
        files.write(folder / name, content)
        written.append(folder / name)
    return written
