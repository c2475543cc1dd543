"""Check that a report is about the model at hand, and has triggers to work with."""

from bdscan.errors import ScanError
from bdscan.report.model import Finding, Report
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.settings import Settings


def settings_of(report: Report, settings: Settings) -> Settings:
    """`settings`, reading the model as the scan did. A report cannot grant trust."""
    if not (report.preprocessing and report.settings):
        return settings
    used = report.preprocessing.model_dump(exclude={"name", "inferred", "declared_in"})
    used = {name: tuple(v) if isinstance(v, list) else v for name, v in used.items()}
    used |= report.settings.model_dump(include={"input", "input_values", "logits", "weights"})
    used["labels"] = settings.labels or report.settings.labels
    if report.alternatives:
        weights = ":".join(filter(None, (report.model.file, report.model.weights)))
        used |= {"logits": report.model.output, "weights": weights or None}
    return settings.model_copy(update=used)


def with_pictures(findings: list[Finding]) -> list[Finding]:
    return [f for f in findings if f.trigger and f.trigger.kind != "inner"]


def usable_findings(report: Report, subject: ModelUnderTest) -> list[Finding]:
    if report.model.sha256 != subject.resolved.sha256:
        raise ScanError(f"The report is about another model, {report.model.path}. Scan this one.")
    if not report.findings:
        raise ScanError(
            f"The scan's verdict is {report.verdict}, so there is no trigger to work with."
            f" {report.reasons[0] if report.reasons else 'Try --profile thorough.'}"
        )
    if not (findings := with_pictures(report.findings)):
        raise ScanError("No finding has a trigger that is an image. Do not use this model.")
    if len(subject.samples.classes) < 2:
        raise ScanError("The model gets too few of these images right. Pass those of the scan.")
    return findings
