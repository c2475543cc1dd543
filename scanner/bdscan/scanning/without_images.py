"""Examine a model with no images. That can accuse it, and never clears it."""

from dataclasses import replace

import numpy as np

from bdscan.detectors import graph
from bdscan.graph.network import Network
from bdscan.images.preprocessing import Preprocessing
from bdscan.report.model import DetectorResult, Finding, Standing, Suspect
from bdscan.report.trigger import Trigger
from bdscan.scanning.clock import Clock, OutOfTime
from bdscan.scanning.model_under_test import ModelUnderTest, chosen_classes
from bdscan.scanning.verdict import Outcome
from bdscan.settings import Settings, flag_of
from bdscan.triage import last_layer, reference
from bdscan.triage.input_range import UNIT, WHOLE
from bdscan.triage.measure import Effort, Measured, measure

_GRAPH = DetectorResult(name="graph", status="completed", looks_for="gates wired into the graph")
_TRIAGE = DetectorResult(
    name="triage",
    status="completed",
    looks_for="a class that a small patch or a faint pattern reaches from all others",
)
_WEIGHTS_ONLY = {
    "detail": "the last layer's weights only: no gradient",
    "looks_for": "a class whose weights in the last layer stand out",
}
_ADD_IMAGES = (
    "With no images, only the graph, the last layer's weights and synthesised inputs were examined,"
    " which cannot clear a model. Add --images with a few dozen clean images a class."
)
_NEED_IMAGES = ("profile", "detectors", "baseline", "layer", "images_per_class", "resize")
_SUSPECTS = 5


def _finding(detector: str, target: int, p_value: float) -> Finding:
    """Sources and success rates mean nothing on synthesised images."""
    return Finding(
        detector=detector,
        detectors=[detector],
        target=target,
        p_value=p_value,
        sources=[],
        success_rate=0,
        by_source=[],
        trigger=None,
        examples=[],
        strength="borderline",
    )


def _wired(found: graph.Wired) -> Finding:
    target, key = found.target, None
    if found.key:
        key = Trigger.of(*(layer[0].transpose(1, 2, 0) for layer in found.key.layers()))
    told = {"trigger": key, "nodes": found.nodes, "strength": "strong"}
    return _finding(_GRAPH.name, target, 0.0).model_copy(update=told)


def _in_range(network: Network, used: Preprocessing, other: Preprocessing) -> Network:
    """A network on pixels, with `other`, which only scales them, in place of `used`."""
    scale, shift = (tuple(part.ravel().tolist()) for part in used.affine(network.input_shape[0]))
    return network.on_pixels(replace(other, mean=shift, std=scale))


def read_the_graph(subject: ModelUnderTest) -> Outcome:
    """An honest branch may lie still merely because the input's range was guessed wrongly.

    So a gate whose key is unknown accuses only if it stays shut in both common ranges.
    """
    assert subject.chosen is not None
    networks, used = [subject.network, *subject.other_outputs], subject.chosen.candidate
    seen = graph.inspect(networks, subject.samples, subject.engine.cost)
    found, doubts = seen.found, list(seen.doubts)
    for other in (UNIT, WHOLE):
        if other != used.preprocessing and not all(gate.key for gate in found):
            moved = [_in_range(network, used.preprocessing, other) for network in networks]
            again = graph.inspect(moved, subject.samples, subject.engine.cost).found
            nodes = {node for gate in again for node in gate.nodes}
            found = [gate for gate in found if gate.key or nodes & set(gate.nodes)]
    if len(found) < len(seen.found):
        doubts.append(
            "A branch of the graph lies still in one range of inputs and not in another, and can"
            " overrule the model. Add --images to tell whether it is a gate."
        )
    findings = [_wired(gate) for gate in found]
    told = {"detail": f"{seen.branches} unusual branches", "p_value": 0.0 if findings else None}
    result = _GRAPH.model_copy(update=told | {"target": findings[0].target if findings else None})
    return Outcome([result], findings=findings, doubts=doubts, remarks=seen.notes)


def measurements(subject: ModelUnderTest, settings: Settings) -> Measured | None:
    samples, wanted = subject.samples, chosen_classes(settings.classes, subject.names)
    pool, weights = samples.pool.astype(np.uint8), last_layer.mean_weights(subject.network)
    return measure(subject.engine, pool, samples.logits, weights, wanted, settings.seed)


def _without_result(status: str, why: str) -> Outcome:
    return Outcome([_TRIAGE.model_copy(update={"status": status, "detail": why})], doubts=[why])


def _judged(measured: Measured, wanted: set[int], alpha: float) -> Outcome:
    shipped = reference.shipped()
    null, scores = shipped.nulls[reference.kind_of(measured)], shipped.scores(measured)
    suspects = [
        Suspect(target=target, detector=_TRIAGE.name, statistic=score, p_value=null.p_value(score))
        for target, score in sorted(scores.items(), key=lambda item: -item[1])
        if target in wanted
    ]
    first = suspects[0]
    detail = f"{len(scores)} of {measured.classes} classes searched"
    told = {"p_value": first.p_value, "target": first.target, "detail": detail}
    told |= {} if measured.searched else _WEIGHTS_ONLY
    return Outcome(
        [_TRIAGE.model_copy(update=told)],
        first.p_value,
        [_finding(_TRIAGE.name, first.target, first.p_value)] * (first.p_value <= alpha),
        standing=Standing(
            statistic=first.statistic,
            clean=list(null.scores),
            smallest_supported=null.supported,
            suspects=suspects[:_SUSPECTS],
        ),
    )


def _triage(subject: ModelUnderTest, settings: Settings, clock: Clock) -> Outcome:
    not_finite = "The model gives NaN or infinity on synthesised images. Check its preprocessing."
    if not np.isfinite(subject.samples.logits).all():
        return _without_result("failed", not_finite)
    clock.announce("Searching on synthesised images")
    clock.expect(Effort.at(subject.samples.shape).passes(subject.engine.classes))
    try:
        measured = measurements(subject, settings)
    except OutOfTime:
        return _without_result("skipped", "The time limit ran out. Raise --time-limit.")
    if measured is None:
        return _without_result("skipped", "The model has no gradient and no last layer to read.")
    if not np.isfinite(list(measured.values.values())).all():
        return _without_result("failed", not_finite)
    return _judged(measured, chosen_classes(settings.classes, subject.names), settings.alpha)


def outcome_of(subject: ModelUnderTest, settings: Settings, clock: Clock) -> Outcome:
    """`subject` is from `synthetic_intake`."""
    with clock.unlimited():
        wiring = read_the_graph(subject)
    triage = _triage(subject, settings, clock)
    gated = {finding.target for finding in wiring.findings}
    idle = [flag_of(n) for n in _NEED_IMAGES if getattr(settings, n) != getattr(Settings(), n)]
    return replace(
        triage,
        detectors=triage.detectors + wiring.detectors,
        p_value=0.0 if gated else triage.p_value,
        findings=wiring.findings + [f for f in triage.findings if f.target not in gated],
        doubts=[_ADD_IMAGES, *triage.doubts, *wiring.doubts],
        remarks=wiring.remarks + [f"Without images, {flag} has no effect." for flag in idle],
    )
