"""Decide which outputs of one model are scanned, and say why the others are not."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import onnx_ir as ir

from bdscan.errors import ScanError
from bdscan.graph import logits, outputs
from bdscan.graph.network import open_model, prepare
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.settings import Settings

# The share of the way from chance to perfect that an output's accuracy must reach for the labels
# to be its own. It is low, since an output that is ruled out in error goes unexamined.
_FITS = 0.2
# An output of an odd shape may be up to this many sets of scores. A larger one is a map.
_STACKED = 8


@dataclass(frozen=True)
class LeftOut:
    output: str
    reason: str
    could_be_served: bool = False


def _fits(subject: ModelUnderTest) -> bool:
    chance = 1 / max(2, len(np.unique(subject.samples.labels)))
    best = max(subject.accuracy or 0, (subject.best and subject.best.accuracy) or 0)
    return best >= chance + _FITS * (1 - chance)


def _classes(subject: ModelUnderTest) -> int:
    return subject.network.classes


class _Choice:
    """Among the outputs that do not present one another."""

    def __init__(
        self,
        model: ir.Model,
        settings: Settings,
        taken: dict[ir.Value, ModelUnderTest],
    ) -> None:
        self._model, self._settings, self._taken = model, settings, taken
        fitting = [output for output, subject in taken.items() if _fits(subject)]
        self._labelled = bool(fitting)
        # Features may tell the classes apart too, but they are wider than the scores.
        self._meant = min(fitting, key=lambda o: _classes(taken[o]), default=next(iter(taken)))

    def against(self, output: ir.Value) -> str | None:
        """Why an output that could be scanned is not."""
        subject, meant = self._taken[output], self._taken[self._meant]
        if self._labelled and not _fits(subject):
            return (
                f"The labels are not its own: it gets {subject.accuracy or 0:.0%} of the images"
                f" right, and {self._meant.name!r} gets {meant.accuracy or 0:.0%}."
            )
        stated = subject.matched_by in ("number", "labels")
        if self._labelled and (stated or _classes(subject) <= _classes(meant) + 1):
            return None
        own, bare = outputs.layers_behind(output), outputs.behind(output) is output
        for other, rival in self._taken.items():
            if self._labelled and not _fits(rival):
                continue
            theirs, more = outputs.layers_behind(other), _classes(subject) - _classes(rival)
            if bare and more > 0 and own < theirs:
                return f"It holds features, from the layers that lead to {other.name!r}."
            if more < 0 and own == theirs and outputs.is_upstream(other, output):
                return f"It is a figure that is computed from the scores of {other.name!r}."
        return None

    def refused(self, output: ir.Value, error: ScanError) -> LeftOut:
        """For an output that could not be taken in."""
        name, meant, settings = str(output.name), self._taken[self._meant], self._settings
        if isinstance(error, logits.NoScores):
            seen = set[ir.Node]().union(*map(outputs.layers_behind, self._taken))
            scores, rest = divmod(error.values or _classes(meant), _classes(meant))
            if not rest and scores <= _STACKED and outputs.layers_behind(output) - seen:
                reason = f"It holds {error.holds}, from layers that no scanned output has."
                return LeftOut(name, reason, could_be_served=True)
            return LeftOut(name, f"It holds {error.holds}, and no class scores.")
        if meant.chosen and (self._labelled or settings.labels):
            channels, height, width = meant.network.input_shape
            try:
                opened = open_model(self._model, settings.input, name, settings.input_values)
                layout = meant.chosen.candidate.layout
                classes = prepare(opened, layout, (channels, height, width)).classes
            except ScanError:
                classes = _classes(meant)
            if classes != _classes(meant):
                return LeftOut(name, f"The labels do not fit its {classes} classes.")
        return LeftOut(name, str(error), could_be_served=True)


def _named(model: ir.Model, settings: Settings) -> list[LeftOut]:
    names = [str(output.name) for output in model.graph.outputs if output.name != settings.logits]
    return [LeftOut(name, f"--logits names {settings.logits!r}.") for name in dict.fromkeys(names)]


def choose(
    model: ir.Model, settings: Settings, take_in: Callable[[str], ModelUnderTest]
) -> tuple[dict[str, ModelUnderTest], list[LeftOut]]:
    """At least one output, taken in. Raises the likeliest output's error if there is none."""
    if settings.logits is not None:
        return {settings.logits: take_in(settings.logits)}, _named(model, settings)
    fed = logits.fed_by(model.graph, settings.input)
    unfed = f"It does not depend on {repr(settings.input) if settings.input else 'any input'}."
    left = [LeftOut(str(output.name), unfed) for output in model.graph.outputs if output not in fed]
    taken: dict[ir.Value, ModelUnderTest] = {}
    errors: dict[ir.Value, ScanError] = {}
    for first, *rest in outputs.groups(fed):
        same = f"It presents the same logits as {first.name!r}."
        left += [LeftOut(str(output.name), same) for output in rest]
        try:
            taken[first] = take_in(str(first.name))
        except ScanError as error:
            errors[first] = error
    if not taken:
        raise min(errors.values(), key=lambda error: isinstance(error, logits.NoScores))
    choice = _Choice(model, settings, taken)
    reasons = {output: choice.against(output) for output in taken}
    left += [LeftOut(str(output.name), reason) for output, reason in reasons.items() if reason]
    left += [choice.refused(output, error) for output, error in errors.items()]
    return {str(o.name): subject for o, subject in taken.items() if not reasons[o]}, left
