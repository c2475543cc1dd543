"""The ways to repair a model. Each returns a setting of knobs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bdscan.defence import tunable_weights
from bdscan.defence.course import Course, course_for
from bdscan.defence.lessons import Attack, Teacher
from bdscan.defence.training import Trainer, activations, engine_with
from bdscan.defence.tunable_weights import Knob, Setting
from bdscan.detectors.plan import Plan
from bdscan.detectors.table import DETECTORS
from bdscan.errors import ScanError
from bdscan.report.model import Finding
from bdscan.scanning.examine import context_of
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.search.samples import Goal
from bdscan.settings import Settings
from bdscan.support.arrays import Ints
from bdscan.triggers.base import Trigger

# Liu et al. prune until the accuracy has fallen by 4 points.
_PRUNING_LOSS, _PRUNING_TRIES, _PROBES = 0.04, 10, 256


@dataclass(frozen=True)
class Patient:
    subject: ModelUnderTest
    settings: Settings
    findings: Sequence[Finding]
    images: Ints
    """Those that a repair may learn from."""

    def trainer(self, setting: Setting, course: Course) -> Trainer:
        if not setting:
            raise ScanError("The model has no layer that this method can change. Try another.")
        targets = [finding.target for finding in self.findings]
        teacher = Teacher(self.subject, self.images, targets, course, self.settings.seed)
        return Trainer(self.subject, setting, teacher, self.probes, self.settings)

    def attack(self, finding: Finding, trigger: Trigger) -> Attack:
        own = self.images[np.isin(self.subject.samples.labels[self.images], finding.sources)]
        return trigger, own if len(own) else self.images

    def course(self, triggers: Sequence[Trigger]) -> Course:
        plan = Plan.of(self.settings.profile, self.subject.samples.shape)
        return course_for(triggers, plan.large)

    @property
    def probes(self) -> Ints:
        return np.random.default_rng(self.settings.seed).permutation(self.images)[:_PROBES]


def trigger_of(finding: Finding) -> Trigger:
    assert finding.trigger is not None
    return finding.trigger.parameters()


def _searched_again(patient: Patient, setting: Setting, round_: int) -> list[Attack]:
    """What still leads to each target."""
    engine = engine_with(patient.subject, setting, patient.settings)
    context = replace(context_of(patient.subject, patient.settings, 2 + round_), engine=engine)
    samples, attacks = context.samples, []
    for finding in patient.findings:
        sources = [s for s in finding.sources if s in samples.search] or samples.classes
        goal, first = Goal(tuple(sources), finding.target), trigger_of(finding)
        for detector in DETECTORS:
            if (found := detector.pursue(context, goal, first)) is not None:
                attacks.append(patient.attack(finding, found))
    return attacks


def _against_the_triggers(patient: Patient, setting: Setting) -> Setting:
    attacks = [patient.attack(finding, trigger_of(finding)) for finding in patient.findings]
    course = patient.course([trigger for trigger, _ in attacks])
    trainer = patient.trainer(setting, course)
    for round_ in range(course.rounds):
        attacks += _searched_again(patient, trainer.setting, round_)
        trainer.train(attacks, course.steps)
    return trainer.setting


def unlearning(patient: Patient) -> Setting:
    """Train on stamped images with their clean answers (Wang et al. 2019), and search again."""
    subject = patient.subject
    return _against_the_triggers(
        patient, tunable_weights.of_weights(subject.network, subject.resolved.model)
    )


def bounds(patient: Patient) -> Setting:
    """Learn an upper bound for each channel of each activation, after Wang et al. (2023)."""
    subject = patient.subject
    nodes = tunable_weights.layers(
        subject.network, subject.resolved.model, tunable_weights.ACTIVATIONS
    )
    names = [str(node.outputs[0].name) for node in nodes]
    peaks = activations(subject, names, patient.probes)
    setting = {Knob("bound", name): p.max(0) for name, p in zip(names, peaks, strict=True)}
    return _against_the_triggers(patient, setting)


def fine_pruning(patient: Patient) -> Setting:
    """Silence the last convolution's quietest channels, then fine-tune (Liu et al. 2018)."""
    subject, probes = patient.subject, patient.probes
    setting = tunable_weights.of_weights(subject.network, subject.resolved.model)
    if not (gains := [knob for knob in setting if knob.kind == "gain"]):
        raise ScanError("Fine-Pruning needs a convolution. Use --method unlearning.")
    [peaks] = activations(subject, [gains[-1].tensor], probes)
    ranks = np.maximum(peaks, 0).mean(0).ravel().argsort().argsort().reshape(peaks.shape[1:])
    x, labels = subject.samples.fetch(probes), subject.samples.labels[probes]
    floor = (subject.samples.logits[probes].argmax(1) == labels).mean() - _PRUNING_LOSS
    for share in np.arange(1, _PRUNING_TRIES) / _PRUNING_TRIES:
        pruned = setting | {gains[-1]: (ranks >= share * ranks.size).astype(np.float32)}
        if (
            engine_with(subject, pruned, patient.settings).logits(x).argmax(1) == labels
        ).mean() < floor:
            break
        setting = pruned
    trainer = patient.trainer(setting, course := patient.course([]))
    trainer.train([], course.rounds * course.steps)
    return trainer.setting


METHODS: dict[str, Callable[[Patient], Setting]] = {
    "unlearning": unlearning,
    "fine-pruning": fine_pruning,
    "bounds": bounds,
}
