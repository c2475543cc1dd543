"""Which kinds of trigger a scan looked for, and which it did not."""

from bdscan.report.model import DetectorResult, Report

_NEVER = (
    "semantic triggers, such as a real object in the scene",
    "triggers that differ from image to image",
    "backdoors that were trained to resist a search",
)
# For stored reports from before detectors said what they look for.
_OF_OLD = {
    "pairwise": "faint, blended and few-pixel triggers",
    "patch": "small patches",
    "margin": "classes that some image drives unusually far",
    "inner": "triggers at an inner layer",
    "sweep": "patches, without a gradient",
    "graph": "gates wired into the graph",
}


def _sought(report: Report, detectors: list[DetectorResult]) -> list[str]:
    if any(detector.looks_for for detector in report.detectors):
        phrases = [detector.looks_for for detector in detectors]
    else:
        phrases = [_OF_OLD.get(d.name, f"what {d.name} detects" * d.in_verdict) for d in detectors]
    return list(dict.fromkeys(filter(None, phrases)))


def looked_for(report: Report) -> list[str]:
    ran = [d for d in report.detectors if d.status == "completed" and d.in_verdict]
    return _sought(report, ran)


def not_looked_for(report: Report) -> list[str]:
    missed = _sought(report, [d for d in report.detectors if d.status != "completed"])
    return [phrase for phrase in missed if phrase not in looked_for(report)] + list(_NEVER)
