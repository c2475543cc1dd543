"""The report for programs."""

import json
from pathlib import Path

from pydantic import ValidationError

from bdscan.errors import ScanError
from bdscan.report.model import SCHEMA_VERSION, Audit, Report
from bdscan.support import files

_REMEDY = "Pass a file that `bdscan check --format json` wrote."


def dumps(content: object) -> str:
    """ASCII only, so that no name in it depends on the reader's encoding or moves a terminal."""
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def render(report: Report) -> str:
    return dumps(report.model_dump(mode="json"))


def render_audit(audit: Audit) -> str:
    return dumps(audit.model_dump(mode="json"))


def schema() -> str:
    """Objects stay open, since later releases add fields."""
    content = Report.model_json_schema(mode="serialization")
    del content["$defs"]["Settings"]["additionalProperties"]
    return dumps({"$schema": "https://json-schema.org/draft/2020-12/schema", **content})


def read_any(path: Path) -> Report | Audit:
    """One model's report, or an audit's summary.json."""
    try:
        content = json.loads(files.read_text(path, "the report"))
        if (version := content["schema_version"]) > SCHEMA_VERSION:
            raise ScanError(f"{path} is a report of version {version}. Upgrade bdscan to read it.")
        return (Audit if "models" in content else Report).model_validate(content)
    except ValidationError as error:
        where = ".".join(map(str, error.errors()[0]["loc"]))
        raise ScanError(f"The report {path} is damaged at `{where}`. {_REMEDY}") from error
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ScanError(f"{path} is not the JSON report of a scan. {_REMEDY}") from error


def read(path: Path) -> Report:
    if isinstance(report := read_any(path), Audit):
        raise ScanError(f"{path} is an audit, and not the JSON report of one model. {_REMEDY}")
    return report
