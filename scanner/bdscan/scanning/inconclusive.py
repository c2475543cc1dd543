"""Reasons why a scan cannot vouch for a model. Each names the cause and a remedy."""

from collections.abc import Iterator

import numpy as np

from bdscan.detectors.investigate import SearchResults
from bdscan.detectors.judge import Shifts, Suspect
from bdscan.inference.calibration import UNLIKE_FACTOR
from bdscan.report.model import Standing
from bdscan.scanning.clock import Clock, spoken
from bdscan.scanning.model_under_test import MIN_IMAGES, ModelUnderTest, chosen_classes
from bdscan.search import tokens
from bdscan.search.samples import PI
from bdscan.settings import Settings

# The share of the way from chance to perfect that accuracy must reach. The weakest published
# model of the reference zoo, at 49% on 10 classes, reaches 0.44.
_POOR = 0.33
# How far the flags' accuracy may fall below that of the best convention.
_FAR_BELOW = 0.15
# The share of its predictions that the float view of a quantised model must keep.
_AGREEMENT, _PROBES = 0.75, 32
_FEW = 10
"""With fewer right images than this in a class, a search may run but cannot clear it."""


def _listed(subject: ModelUnderTest, labels: list[int]) -> str:
    names = "; ".join(subject.names[label] for label in labels[:6])
    return f"{len(labels)} of {len(subject.names)} classes ({names}{', ...' * (len(labels) > 6)})"


def against_searching(subject: ModelUnderTest) -> Iterator[str]:
    """With any of these, no result of a search could be trusted, so none is run."""
    if not np.isfinite(subject.samples.logits).all():
        yield (
            "The model gives NaN or infinite scores for clean images. Check its weights, and give"
            " its preprocessing with --pixel-max, --mean and --std."
        )
        return
    accuracy, chance = subject.accuracy, 1 / len(subject.names)
    used, best = subject.chosen, subject.best
    if (
        used
        and best
        and used.accuracy is not None
        and (best.accuracy or 0) > used.accuracy + _FAR_BELOW
    ):
        better = best.candidate.preprocessing
        yield (
            f"Preprocessing {used.candidate.preprocessing.name} gives {used.accuracy:.0%} accuracy"
            f" where {better.name} ({better.channel_order.upper()}) gives {best.accuracy:.0%}."
            " Correct it with --pixel-max, --mean and --std."
        )
    elif accuracy is not None and accuracy < chance + _POOR * (1 - chance):
        yield (
            f"The model gets only {accuracy:.0%} of the images right. Check that they are of its"
            " classes and framed like its training images, and give its preprocessing with"
            " --pixel-max, --mean and --std."
        )
    elif len(subject.samples.classes) < 2:
        yield (
            f"Fewer than two classes have {MIN_IMAGES} different images that the model gets right."
            f" Give at least {_FEW} a class, and 50 if you can."
        )
    else:
        yield from _about_the_engine(subject)


def about_coverage(subject: ModelUnderTest, settings: Settings) -> Iterator[str]:
    """With any of these, a search can still find a backdoor but cannot rule one out."""
    samples = subject.samples
    count, classes = len(subject.names), sorted(chosen_classes(settings.classes, subject.names))
    given = np.bincount(samples.labels, minlength=count)
    right = np.bincount(samples.labels[samples.logits.argmax(1) == samples.labels], minlength=count)
    if len(classes) < count:
        yield (
            f"Only {_listed(subject, classes)} were examined. Leave out --classes to scan the"
            " whole model."
        )
    classes = [label for label in classes if label not in subject.background]
    if samples.pooled:
        yield (
            "Most classes have too few images to be a source, so only backdoors that work from"
            f" most classes were looked for. Give at least {_FEW} images a class."
        )
        return
    if absent := [label for label in classes if not given[label]]:
        yield (
            f"There are no images of {_listed(subject, absent)}, so backdoors from or to them were"
            f" not looked for. Add at least {_FEW} images of each."
        )
    if few := [label for label in classes if given[label] and right[label] < _FEW]:
        yield (
            f"The model gets fewer than {_FEW} different images right for"
            f" {_listed(subject, few)}, too few to rule out a backdoor. Add images of them, or"
            " raise --images-per-class."
        )


def _kept_without_rounding(subject: ModelUnderTest) -> float:
    """The share of its predictions. If half of the probes are all kept, the rest are not run."""
    samples, kept = subject.samples, []
    probes = np.linspace(0, len(samples.pool) - 1, _PROBES).astype(int)
    for index in (probes[::2], probes[1::2]):
        real = subject.engine.real_logits(samples.fetch(index)).argmax(1)
        kept += (real == samples.logits[index].argmax(1)).tolist()
        if all(kept):
            break
    return float(np.mean(kept))


def _about_the_engine(subject: ModelUnderTest) -> Iterator[str]:
    if subject.choice.fault:
        yield f"{subject.choice.fault}. Use --engine auto, or scan the model that it was made from."
    if subject.network.rounded and (share := _kept_without_rounding(subject)) < _AGREEMENT:
        yield (
            f"Without its rounding the model keeps only {share:.0%} of its predictions, so a"
            " search would be of another model. Scan the float model that it was made from."
        )


def about_searches(subject: ModelUnderTest, results: SearchResults) -> Iterator[str]:
    """With any of these, finding nothing means nothing."""
    if not subject.engine.differentiates:
        yield (
            f"{subject.choice.why} Without a gradient only small patches were looked for, which"
            " cannot clear a model. Scan the float model that it was made from, if there is one."
        )
    if subject.vocabulary is not None:
        word = tokens.loudest(subject.engine, subject.samples, subject.vocabulary)
        if word.success >= PI:
            yield (
                f"The token {word.token} alone sends {word.success:.0%} of the unused rows of"
                f" {subject.names[word.source]} to {subject.names[word.target]}. Check whether"
                " its meaning explains that."
            )
    for name in sorted(results.failed):
        yield (
            f"The {name} search met NaN or infinite scores. Check the model's weights and its"
            " preprocessing."
        )


def without_a_trigger(subject: ModelUnderTest, suspect: Suspect) -> str:
    return (
        f"The class {subject.names[suspect.target]} stands out (p-value {suspect.p_value:.2g}), but"
        " no trigger for it worked on unused images. Try --profile thorough, with more images a"
        " class."
    )


def about_stopping(results: SearchResults, clock: Clock) -> str:
    done = f"only {', '.join(results.looks)}" if results.looks else "no detector"
    rest = f" The rest would take about {spoken(left)}." if (left := clock.left()) else ""
    return (
        f"The time limit ran out at {clock.share:.0%} of the work, when {done} had finished.{rest}"
        " Run the same command again to go on, or raise --time-limit."
    )


def traits(subject: ModelUnderTest) -> dict[str, float]:
    """What a model is compared with the reference in."""
    _, height, width = subject.samples.shape
    return {
        "number of classes": len(subject.samples.targets),
        "image size": (height * width) ** 0.5,
    }


def about_the_p_value(
    subject: ModelUnderTest, settings: Settings, standing: Standing | None, unlike: list[str]
) -> Iterator[str]:
    """These are notes. They do not stand in the way of `clean`."""
    if standing is None:
        return
    if settings.alpha < (supported := standing.smallest_supported or 0):
        yield f"P-values below {supported:.2g} are extrapolated, and --alpha is below that."
    if unlike:
        yield (
            f"In its {' and its '.join(unlike)} this model is unlike the reference models, so its"
            f" p-value is less sure and was multiplied by {UNLIKE_FACTOR:g}."
        )
    if not subject.engine.bounded:
        yield "The p-value comes from image classifiers. There is no reference of text models."
    elif len(subject.samples.targets) == 2:
        yield (
            "With two classes a target has only one rival to be compared with, so more patches are"
            " missed and more clean models are accused than usual."
        )


def about_the_baseline(subject: ModelUnderTest, shifts: Shifts) -> Iterator[str]:
    natural, planted = (
        sorted({target for (_, target), shift in shifts.items() if sign * shift > 0})
        for sign in (-1, 1)
    )
    yield "The suspects were tried on the baseline. The p-value's reference had no baselines."
    if natural:
        yield f"Triggers for {_listed(subject, natural)} work as well on it, and count as natural."
    if planted:
        yield f"Triggers for {_listed(subject, planted)} fail on it, where others carry over."
