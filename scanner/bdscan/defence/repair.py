"""Write a model without the backdoor that a scan found, and check that it is gone."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from bdscan.defence import tunable_weights
from bdscan.defence.evidence import settings_of, usable_findings, with_pictures
from bdscan.defence.methods import METHODS, Patient, trigger_of
from bdscan.defence.training import engine_with
from bdscan.defence.tunable_weights import Setting
from bdscan.engines.base import Engine
from bdscan.engines.ort import OrtEngine
from bdscan.errors import ScanError
from bdscan.models.resolve import serialised
from bdscan.report.model import SCHEMA_VERSION, Finding, Report
from bdscan.scanning.clock import Progress
from bdscan.scanning.intake import take_in
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.scanning.scan import scan
from bdscan.settings import Settings
from bdscan.support.arrays import Ints

MOST_LOSS, MOST_SUCCESS = 0.03, 0.05
_HELD_OUT, _MOST_STAMPED = 0.4, 400


class Measured(BaseModel):
    """On images that the repair did not use."""

    accuracy: float
    success_rate: float
    """Of the recovered trigger that works best."""


class Repair(BaseModel):
    schema_version: int = SCHEMA_VERSION
    method: str
    failures: list[str]
    """Empty if the repair worked."""
    images: int
    before: Measured
    after: Measured
    rescan: Report

    @property
    def exit_code(self) -> int:
        return 1 if self.failures else self.rescan.exit_code


def _held_out(subject: ModelUnderTest, seed: int) -> Ints:
    """The images that no search sees, and as large a share of those that the model gets wrong."""
    samples = subject.samples
    unused, searched = (np.concatenate(list(p.values())) for p in (samples.unused, samples.search))
    rest = np.setdiff1d(np.arange(len(samples.pool)), [*unused, *searched])
    share = round(_HELD_OUT * len(rest))
    return np.append(unused, np.random.default_rng(seed).permutation(rest)[:share])


def _measure(
    engine: Engine, subject: ModelUnderTest, findings: list[Finding], index: Ints
) -> Measured:
    samples, rates = subject.samples, [0.0]
    labels, parts = samples.labels[index], samples.chunks(len(index), 1)
    logits = np.concatenate([engine.logits(samples.fetch(index[part])) for part in parts])
    once_right = samples.logits[index].argmax(1) == labels
    for finding in findings:
        if len(own := index[np.isin(labels, finding.sources) & once_right]):
            stamped = trigger_of(finding).apply(samples.fetch(own[:_MOST_STAMPED]))
            rates.append((engine.logits(stamped).argmax(1) == finding.target).mean())
    return Measured(accuracy=(logits.argmax(1) == labels).mean(), success_rate=max(rates))


def _failures(before: Measured, after: Measured, rescan: Report) -> Iterator[str]:
    if rescan.findings:
        yield f"A new scan still finds a backdoor, with the target {rescan.findings[0].target}."
    if after.success_rate >= MOST_SUCCESS:
        yield f"The recovered trigger still works on {after.success_rate:.0%} of unused images."
    if (lost := before.accuracy - after.accuracy) > MOST_LOSS:
        yield f"The accuracy fell by {100 * lost:.1f} points."


def _harm(result: Repair) -> tuple[bool, int]:
    """A trigger that still works is the gravest failure."""
    return result.after.success_rate >= MOST_SUCCESS, len(result.failures)


def _admitted(model: str, images: Path, settings: Settings) -> ModelUnderTest:
    subject = take_in(model, images, settings)
    if subject.network.rounded or type(subject.engine) is not OrtEngine or not subject.chosen:
        raise ScanError(
            "Only a float32 image model with a gradient graph can be repaired. Repair the float"
            " model that this one was made from, or use `bdscan guard`."
        )
    return subject


def treated(
    subject: ModelUnderTest, settings: Settings, findings: list[Finding], method: str
) -> Setting:
    learnt = np.setdiff1d(np.arange(len(subject.samples.pool)), _held_out(subject, settings.seed))
    return METHODS[method](Patient(subject, settings, findings, learnt))


def written(subject: ModelUnderTest, setting: Setting) -> bytes:
    return serialised(tunable_weights.applied(subject.resolved.model, subject.network, setting))


def repair(
    model: str,
    images: Path,
    settings: Settings,
    method: str,
    report: Report | None = None,
    progress: Progress = lambda stage, share: None,
) -> tuple[bytes, Repair]:
    """The new ONNX file, and how the repair went. Without a `report` the model is scanned first."""
    if method not in METHODS:
        raise ScanError(f"--method cannot be {method!r}. Use {', '.join(METHODS)}.")
    subject = _admitted(model, images, settings_of(report, settings) if report else settings)
    report = report or scan(model, images, settings, progress=progress)
    findings = usable_findings(report, subject)
    if any(finding.nodes for finding in report.findings):
        raise ScanError("A backdoor in the graph cannot be trained away. Do not use this model.")
    held = _held_out(subject, settings.seed)
    before = _measure(subject.engine, subject, findings, held)

    def tried(known: list[Finding]) -> tuple[bytes, Repair]:
        progress("Repairing", 0)
        setting = treated(subject, settings, known, method)
        content = written(subject, setting)
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "repaired.onnx")).write_bytes(content)
            rescan = scan(file, images, settings_of(report, settings), progress=progress)
        after = _measure(engine_with(subject, setting, settings), subject, findings, held)
        return content, Repair(
            method=method,
            failures=list(_failures(before, after, rescan)),
            images=len(held),
            before=before,
            after=after,
            rescan=rescan,
        )

    content, first = tried(findings)
    more = with_pictures(first.rescan.findings)
    if not more or method == "fine-pruning":  # it takes no triggers
        return content, first
    # Unlearning a new finding can bring the first trigger back, or cost accuracy.
    again, second = tried(findings + more)
    if _harm(second) <= _harm(first):
        return again, second
    first.failures.append("A second try did worse, so the first was kept.")
    return content, first
