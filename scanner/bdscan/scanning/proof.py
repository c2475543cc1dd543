"""Show that what was scanned is what will run, by running the untouched file beside it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bdscan.graph import plain, wiring
from bdscan.graph.divergence import likely_cause
from bdscan.graph.network import Network
from bdscan.graph.original import Original
from bdscan.graph.trace import draws
from bdscan.graph.untouched import Untouched
from bdscan.report.model import Finding
from bdscan.scanning import success
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.scanning.verdict import Outcome
from bdscan.search.samples import LEAD
from bdscan.settings import Settings
from bdscan.support import runtime
from bdscan.support.arrays import Floats

# Shares of the span of an image's logits. Two runs of one quantised graph round differently in
# every layer, and one flipped bit grows in a binarised one, so there only most images must agree.
_FLOAT_ERROR, _ROUNDING_ERROR, _MOST = 0.01, 0.15, 0.7
# Clean images, noise, images that are run alone, and images for each trigger.
_COUNTS, _COUNTS_IF_LARGE = (24, 8, 4, 8), (8, 4, 2, 4)


class _Comparison:
    def __init__(self, subject: ModelUnderTest, file: Untouched) -> None:
        self._subject, self._file = subject, file
        network = subject.network
        self._rounds = network.rounded is not None or any(
            head.ranks or head.rounds for head in file.interface.heads
        )
        self._jumps = any(node.op_type in wiring.DECISIONS for node in network.model.graph)

    def _too_large(self, errors: Floats) -> bool:
        wrong = errors > (_ROUNDING_ERROR if self._rounds else _FLOAT_ERROR)
        return bool(wrong.mean() > 1 - _MOST if self._rounds or self._jumps else wrong.any())

    def errors(self, x: Floats, *, singly: bool) -> Floats | None:
        """Each input's, or None if rounding explains them."""
        engine, scale = self._subject.engine, self._subject.samples.scale
        logits = engine.real_logits(x) / scale
        gaps = self._file.gaps(self._file.run(x, singly=singly), logits, rounds=self._rounds)
        span = np.fmax(logits.max(1) - np.median(logits, 1), LEAD / scale)
        errors = np.where(np.isinf(gaps), np.inf, np.nan_to_num(gaps / span))
        if self._too_large(errors) and self._subject.network.rounded:
            # In a deep network, each way to round is about as far from another as from none.
            errors -= 2 * np.median(np.abs(engine.logits(x) / scale - logits).max(1) / span)
        return errors if self._too_large(errors) else None


def _inputs(subject: ModelUnderTest, findings: list[Finding]) -> Iterator[tuple[str, Floats, bool]]:
    """Sets of inputs, each with its name and whether to run them one at a time."""
    samples, rng = subject.samples, np.random.default_rng(0)
    clean, noise, alone, stamped = _COUNTS_IF_LARGE if samples.heavy else _COUNTS
    x = samples.fetch(rng.permutation(len(samples.pool))[:clean])
    yield "your images", x, False
    if subject.vocabulary is None:
        yield "noise", rng.integers(256, size=(noise, *samples.shape)) / np.float32(255), False
    else:
        words = rng.integers(len(subject.vocabulary), size=(noise, samples.shape[0]))
        yield "random tokens", subject.vocabulary[words], False
    yield (
        "your images, one at a time",
        x[: alone * (1 + (subject.network.rounded is not None))],
        True,
    )
    for finding in filter(success.has_picture, findings):
        index = success.held_out(samples, finding.sources[0])[:stamped]
        name = f"images with the trigger for {subject.names[finding.target]}"
        yield name, success.stamped(finding, samples.fetch(index)), False


def _differences(
    subject: ModelUnderTest, findings: list[Finding], content: bytes, file: Untouched
) -> Iterator[str]:
    comparison = _Comparison(subject, file)
    for name, inputs, singly in _inputs(subject, findings):
        x = inputs.astype(np.float32)
        if (errors := comparison.errors(x, singly=singly)) is not None:
            cause = likely_cause(content, file, subject.network, x[np.argsort(-errors)])
            yield (
                f"On {name}, the file gives other scores in onnxruntime than the graph that was"
                f" scanned. The likely cause: {cause}. Ask for a plain export in inference mode."
            )
            return


def _chance(network: Network) -> Iterator[str]:
    if node := next(filter(draws, network.model.graph), None):
        yield (
            f"The scores depend on random numbers, drawn at {node.name!r} ({node.op_type}), so no"
            " scan sees all that the model may do. Ask for an export in inference mode."
        )


def _against_the_file(
    subject: ModelUnderTest, settings: Settings, outcome: Outcome, content: bytes
) -> Outcome:
    def opened(network: Network) -> Untouched:
        assert network.interface is not None
        return Untouched(content, network.interface, settings.threads or runtime.usable_cores())

    file = opened(subject.network)
    doubts = list(_chance(subject.network)) or [
        *_differences(subject, outcome.findings, content, file)
    ]
    findings, count = [], len(outcome.findings)
    for finding in outcome.findings:
        measured = success.measured(finding, subject, file, count)
        # A gate in the graph may sit in an output of its own.
        for other in subject.other_outputs if finding.nodes else ():
            measured = measured or success.measured(finding, subject, opened(other), count)
        if measured:
            findings.append(measured)
        else:
            doubts.append(
                f"A trigger for the class {subject.names[finding.target]} works on the graph that"
                " was scanned, but not on the file itself. Ask for a plain export, and scan that."
            )
    remarks = [
        f"onnxruntime {plain.VERSION} refuses the file as it is, so the scanned graph was compared"
        f" with a copy that has {' and '.join(file.eased)}."
    ] * bool(file.eased and subject.resolved.format == "onnx")
    return replace(
        outcome,
        findings=findings,
        doubts=outcome.doubts + doubts,
        remarks=outcome.remarks + remarks,
    )


def with_doubts_of_the_file(subject: ModelUnderTest, outcome: Outcome) -> Outcome:
    """With what came up while the model was read."""
    original, interface = Original.of(subject.resolved.model), subject.network.interface
    assert interface is not None
    return replace(
        outcome,
        doubts=[*outcome.doubts, *subject.resolved.doubts, *original.doubts, *interface.doubts],
        remarks=[*outcome.remarks, *interface.notes],
    )


def proven(subject: ModelUnderTest, settings: Settings, outcome: Outcome) -> Outcome:
    """The outcome with all doubts of the model's identity, and successes measured on its file."""
    outcome = with_doubts_of_the_file(subject, outcome)
    original = Original.of(subject.resolved.model)
    if not np.isfinite(subject.samples.logits).all():
        return outcome
    try:
        return _against_the_file(subject, settings, outcome, original.content)
    except MemoryError:
        raise
    except Exception as error:
        doubt = (
            f"onnxruntime cannot run the file as it is ({plain.complaint(error)}), so nothing shows"
            " that the graph that was scanned is what your runtime computes. Write a current file"
            " with `bdscan convert`, and scan and serve that."
        )
        return replace(outcome, doubts=[*outcome.doubts, doubt])
