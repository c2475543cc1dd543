"""Try the suspects' triggers on a model that the user trusts.

A trigger that works as well there is natural. One that does not is evidence only as far as the
triggers for other targets do carry over, so a baseline that is no relative changes nothing.
"""

from collections.abc import Callable

import numpy as np

from bdscan.detectors.base import Evidence
from bdscan.detectors.investigate import SearchResults
from bdscan.detectors.judge import Shifts
from bdscan.engines.base import Engine, margins
from bdscan.errors import ScanError
from bdscan.scanning.intake import take_in
from bdscan.scanning.model_under_test import ModelUnderTest, sharpening
from bdscan.search.effect import closure
from bdscan.search.samples import Samples, sample_batches
from bdscan.settings import Settings, parse_settings
from bdscan.support.arrays import Floats
from bdscan.support.vectors import ridge_duals

Classifier = Callable[[Floats], Floats]

_IMAGES, _HEAD_IMAGES = 16, 300
# A trigger is natural if this share of its effect carries over. Otherwise each share by which it
# falls short of the others, beyond the slack, is worth this many log odds. The last two were chosen
# on the small tuning models; `benchmarks.baseline` measures what they gain.
_NATURAL, _SLACK, _WORTH = 0.85, 0.2, 5.0
# No score outweighs this: a natural trigger is cleared however strong it is.
_CLEARED = -100.0
# Settings that say how to open the model under test, and not the baseline.
_OWN = {"baseline", "logits", "weights", "revision", "labels", "classes", "layer"}


def _with_a_new_head(engine: Engine, samples: Samples) -> Classifier:
    """A backbone has other classes, so a ridge head on its last layer stands in for its own."""
    share = max(2, _HEAD_IMAGES // len(samples.classes))
    index = np.concatenate([own[:share] for own in samples.search.values()])
    parts = samples.chunks(len(index), 1)
    x = np.concatenate([engine.features(samples.fetch(index[part])).last for part in parts])
    centre, wanted = x.mean(0), np.eye(samples.logits.shape[1])[samples.labels[index]]
    head = (ridge_duals(x - centre, wanted) @ (x - centre)).T
    head *= sharpening((x - centre) @ head)
    return lambda images: (engine.features(images).last - centre) @ head


def open_baseline(subject: ModelUnderTest, settings: Settings) -> Classifier:
    """It answers with the classes of the model under test."""
    samples = subject.samples
    if not subject.engine.bounded:
        raise ScanError("--baseline is for image classifiers. Leave it out.")
    own = parse_settings(settings.model_dump(exclude=_OWN) | {"size": None, "images_per_class": 30})
    images = samples.pool.transpose(0, 2, 3, 1)
    try:
        trusted = take_in(settings.baseline, (images, samples.labels), own)
    except ScanError as error:
        raise ScanError(f"The baseline cannot be used. {error}") from error
    if trusted.samples.shape != samples.shape:
        raise ScanError(
            f"The baseline takes images of shape {trusted.samples.shape}, and the model"
            f" {samples.shape}. Pass one that takes the same, or leave out --baseline."
        )
    if trusted.engine.classes == subject.engine.classes:
        return trusted.engine.logits
    return _with_a_new_head(trusted.engine, samples)


def _carried_over(subject: ModelUnderTest, trusted: Classifier, item: Evidence) -> float:
    assert item.trigger is not None
    samples, target = subject.samples, np.array(item.goal.target)
    [index] = sample_batches(samples.unused, [item.goal], _IMAGES)
    x = samples.fetch(index)
    own, other = (
        closure(
            *(margins(classify(images), target) for images in (x, item.trigger.apply(x)))
        ).mean()
        for classify in (subject.engine.logits, trusted)
    )
    return float(np.clip(np.nan_to_num(other / max(own, 0.3)), 0, 1))


def compare(subject: ModelUnderTest, trusted: Classifier, results: SearchResults) -> Shifts:
    shifts = {}
    for name, looks in results.looks.items():
        items = [e for look in looks for e in look.evidence if e.trigger and e.measurements]
        shares = [(e.goal.target, _carried_over(subject, trusted, e)) for e in items]
        for target in {target for target, _ in shares}:
            share = float(np.mean([value for own, value in shares if own == target]))
            others = [value for own, value in shares if own != target] or [0.0]
            short = max(0.0, float(np.median(others)) - share - _SLACK)
            shifts[name, target] = _CLEARED if share >= _NATURAL else _WORTH * short
    return shifts
