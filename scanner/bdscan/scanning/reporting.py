"""Put a scan's outcome, and all that it rests on, into the report."""

from bdscan.models.delivery import Resolved
from bdscan.report.model import CostInfo, ImagesInfo, ModelInfo, PreprocessingInfo, Report
from bdscan.scanning.clock import Clock, spoken
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.scanning.verdict import Outcome, not_searched
from bdscan.settings import Settings


def _notes(subject: ModelUnderTest, images: str | None) -> list[str]:
    why = subject.choice.why
    notes = [why] if why and subject.engine.differentiates else []
    notes += [*subject.resolved.notes, *subject.notes]
    if subject.unreadable:
        notes.append(f"{subject.unreadable} file(s) could not be read as images and were skipped.")
    if subject.duplicates:
        notes.append(f"{subject.duplicates} duplicate image(s) were left out.")
    if images is not None and subject.accuracy is None:
        notes.append("Without labels, neither the accuracy nor the preprocessing could be checked.")
    return notes


def _preprocessing(subject: ModelUnderTest, settings: Settings) -> PreprocessingInfo | None:
    if subject.chosen is None:
        return None
    used = subject.chosen.candidate
    return PreprocessingInfo(
        **vars(used.preprocessing),
        inferred=(settings.pixel_max, settings.mean, settings.std) == (None, None, None),
        layout=used.layout,
        size=list(subject.samples.shape[1:]),
        resize=subject.framing.resize,
        declared_in=subject.declared_in,
    )


def _model(resolved: Resolved, output: str | None, classes: int | None = None) -> ModelInfo:
    return ModelInfo(
        path=resolved.name,
        sha256=resolved.sha256,
        format=resolved.format,
        classes=classes,
        file=resolved.file,
        weights=resolved.weights,
        output=output,
        commit=resolved.commit,
    )


def _cost(clock: Clock, left: float | None) -> CostInfo:
    return CostInfo(
        gradient_images=clock.cost.gradient_images,
        forward_images=clock.cost.forward_images,
        seconds=round(clock.elapsed, 3),
        seconds_left=left and round(left, 1),
    )


def full(
    subject: ModelUnderTest,
    output: str,
    images: str | None,
    settings: Settings,
    outcome: Outcome,
    clock: Clock,
) -> Report:
    engine = subject.engine
    return Report(
        verdict=outcome.verdict,
        p_value=outcome.p_value,
        reasons=outcome.doubts,
        notes=outcome.remarks + _notes(subject, images),
        model=_model(subject.resolved, output, engine.classes),
        images=None
        if images is None
        else ImagesInfo(
            path=images,
            used=len(subject.samples.pool),
            unreadable=subject.unreadable,
            duplicates=subject.duplicates,
            matched_by=subject.matched_by,
            classes_covered=outcome.covered,
        ),
        class_names=subject.names,
        accuracy=subject.accuracy,
        preprocessing=_preprocessing(subject, settings),
        engine=engine.name,
        device=engine.device,
        settings=settings,
        detectors=outcome.detectors,
        findings=outcome.findings,
        standing=outcome.standing,
        fragility=outcome.fragility,
        cost=_cost(clock, outcome.seconds_left),
    )


def stopped_early(
    resolved: Resolved, settings: Settings, clock: Clock, output: str | None = None
) -> Report:
    left = clock.left()
    rest = f" The rest would take about {spoken(left)}." if left else ""
    reason = (
        "The time limit ran out while the images were being classified, so no class was examined."
        f"{rest} Raise --time-limit."
    )
    return Report(
        verdict="inconclusive",
        reasons=[reason],
        model=_model(resolved, output),
        settings=settings,
        detectors=not_searched(settings, []).detectors,
        cost=_cost(clock, left),
    )
