"""Each finding's trigger as a picture and as arrays."""

import io
from pathlib import Path

import numpy as np
from PIL import Image

from bdscan import files
from bdscan.report.model import Report, Trigger

_SIDE = 256


def picture(trigger: Trigger) -> bytes:
    """A PNG, enlarged, on mid-grey. An additive trigger is amplified to the full range."""
    mask, add = trigger.arrays()
    if trigger.kind == "additive":
        add = add * 0.5 / max(float(np.abs(add).max()), 1e-12)
    pixels = np.round(255 * np.clip(0.5 * (1 - mask) + add, 0, 1)).astype(np.uint8)
    zoom = -(-_SIDE // max(pixels.shape[:2]))
    pixels = pixels.repeat(zoom, 0).repeat(zoom, 1)
    file = io.BytesIO()
    Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels).save(file, "PNG")
    return file.getvalue()


def save(report: Report, folder: Path) -> list[Path]:
    written = []
    for finding in report.findings:
        for suffix, content in (("png", picture(finding.trigger)), ("npz", finding.trigger.file())):
            written.append(folder / f"trigger-target-{finding.target}.{suffix}")
            files.write(written[-1], content)
    return written
