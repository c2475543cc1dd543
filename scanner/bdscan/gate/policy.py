"""What stops a pipeline: `--fail-on`, and the findings that someone has accepted."""

from datetime import date
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, StringConstraints

from bdscan.settings import Spelled

if TYPE_CHECKING:
    from bdscan.report.model import Report


class Acceptance(BaseModel):
    model_config = ConfigDict(frozen=True)

    sha256: Annotated[str, Spelled, Field(pattern=r"^[0-9a-f]{64}$")]
    target: int | None = Field(default=None, ge=0)
    """Without one, it covers every finding in the model."""
    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]
    expires: date
    """The last day on which it holds."""


class Policy(BaseModel):
    model_config = ConfigDict(frozen=True)

    fail_on: Annotated[Literal["inconclusive", "backdoored", "never"], Spelled] = "inconclusive"
    accept: tuple[Acceptance, ...] = ()

    def applied(self, report: "Report") -> "Report":
        """The report with its accepted findings marked. The verdict stays as it is."""
        from bdscan.report.model import Accepted

        findings, notes = [], list(report.notes)
        for finding in report.findings:
            own = [a for a in self.accept if a.sha256 == report.model.sha256]
            own = [a for a in own if a.target in (None, finding.target)]
            last, accepted = max(own, key=lambda a: a.expires, default=None), None
            if last and last.expires >= date.today():
                accepted = Accepted(reason=last.reason, expires=last.expires)
            elif last:
                notes.append(f"The acceptance of target {finding.target} ended on {last.expires}.")
            findings.append(finding.model_copy(update={"accepted": accepted}))
        return report.model_copy(update={"findings": findings, "notes": notes})

    def exit_code(self, code: int) -> int:
        """An error always fails."""
        excused = {"inconclusive": (), "backdoored": (3,), "never": (1, 3)}[self.fail_on]
        return 0 if code in excused else code
