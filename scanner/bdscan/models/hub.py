"""Fetch `hf://owner/name[@revision]` from the Hugging Face Hub."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

from bdscan.errors import ScanError
from bdscan.models import child
from bdscan.models.conversion import job_for
from bdscan.models.delivery import Fetched, NotScanned
from bdscan.settings import Settings


def is_uri(model: object) -> bool:
    return isinstance(model, str) and model.startswith("hf://")


def commit_of(path: Path) -> str | None:
    """For what lies in a snapshot of the Hub's cache."""
    found = re.search(r"/models--[^/]+/snapshots/([0-9a-f]{40})(/|$)", path.absolute().as_posix())
    return found[1] if found else None


def fetch(uri: str, settings: Settings) -> Fetched:
    name, _, revision = uri.removeprefix("hf://").strip("/").partition("@")
    if revision and settings.revision not in (None, revision):
        raise ScanError(f"{uri} and --revision {settings.revision} disagree. Leave one out.")
    job = replace(
        job_for("download", settings), path=name, entry=revision or settings.revision or ""
    )
    with tempfile.TemporaryDirectory() as folder:
        answer = child.run(job, "hub", settings, Path(folder))
    left = tuple(NotScanned(**item) for item in answer["not_fetched"])
    return Fetched(uri, Path(answer["folder"]), answer["commit"], frozenset(answer["files"]), left)
