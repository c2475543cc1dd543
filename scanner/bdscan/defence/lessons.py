"""The batches that a repair learns from. The original model is the teacher, so shifted and mixed
images need no labels.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bdscan.defence.course import Course
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.support.arrays import Floats, Ints
from bdscan.support.vectors import per_item
from bdscan.triggers.base import Overlay, Trigger

# Tuned on the models that docs/defences.md names.
TEMPERATURE = 2.0
# How images are varied: the largest shift, the share that is mirrored, the most that is mixed in.
_SLIP, _FLIP, _MIX = 0.07, 0.3, 0.5
# The rise in a target's probability that is put down to the backdoor.
_LURED = 0.05
# How triggers are varied: their strength, and the share of a grid's cells in which they are kept.
_WEAKEST, _KEPT, _CELLS = 0.7, (0.1, 1.4), 6
# A true filter or wave is only near the recovered one, so the target must lose by more, in logits.
_MARGIN = 1.0

Attack = tuple[Trigger, Ints]
"""A trigger, and the images that it is stamped on most often."""


class Lesson(NamedTuple):
    images: Floats
    wanted: Floats
    """Posteriors."""
    margins: Floats
    """By how much more than `wanted` says each class must lose, in logits."""


def _moved(x: Floats, rng: np.random.Generator, most: int) -> Floats:
    rows, columns = (
        (np.arange(side) + rng.integers(-most, most + 1)).clip(0, side - 1) for side in x.shape[1:]
    )
    return np.asarray(x.take(rows, 1).take(columns, 2))


class Teacher:
    def __init__(
        self, subject: ModelUnderTest, images: Ints, targets: list[int], course: Course, seed: int
    ) -> None:
        self._subject, self._images, self._targets = subject, images, targets
        self.course, self._rng = course, np.random.default_rng(seed)

    def _varied(self, index: Ints) -> Floats:
        x, rng = self._subject.samples.fetch(index), self._rng
        most = max(1, round(_SLIP * x.shape[-1]))
        x = np.stack([_moved(image, rng, most) if rng.integers(2) else image for image in x])
        x = np.where(per_item(rng.random(len(x)) < _FLIP, x), x[..., ::-1], x)
        share = per_item(rng.uniform(0, _MIX, len(x)) * rng.integers(2, size=len(x)), x)
        return np.asarray((1 - share) * x + share * np.roll(x, 1, 0))

    def _clean(self, index: Ints) -> Lesson:
        """Varied images, and the original model's answers.

        A shift or a blend can itself set the backdoor off, above all a warp's, and would then teach
        it again. So an image stays plain if varying it raises a target by much.
        """
        samples, varied = self._subject.samples, self._varied(index)
        logits = self._subject.engine.logits(varied), samples.logits[index]
        answers, plain = (softmax(own / TEMPERATURE, axis=1) for own in logits)
        lured = (answers - plain)[:, self._targets].max(1, initial=0) > _LURED
        varied[lured], answers[lured] = samples.fetch(index[lured]), plain[lured]
        return Lesson(varied, answers, np.zeros_like(answers))

    def _with_trigger(self, image: Floats, trigger: Trigger) -> Floats:
        """The true trigger is only a part of the recovered one, and only like it."""
        rng, (_, height, width) = self._rng, image.shape
        if not trigger.divisible:
            return np.asarray(trigger.varied(image.shape, rng).apply(image[None])[0])
        cells = rng.random((_CELLS, _CELLS)) < rng.uniform(*_KEPT)
        rows, columns = (np.arange(side) * _CELLS // side for side in (height, width))
        varied = trigger.varied(image.shape, rng)
        gain = cells[np.ix_(rows, columns)] * rng.uniform(_WEAKEST, trigger.strongest)
        change = varied.stamp(image[None, None])[0, 0] - image
        return np.asarray((image + gain * change).clip(0, 1), np.float32)

    def _stamped(self, clean: Lesson, labels: Ints, triggers: list[Trigger]) -> Lesson:
        """The first of the `clean` images with a trigger each. None may go to a target but its own.

        The clean answers alone would cost accuracy, since a strong filter or warp hides a class. So
        half is what the original model makes of the stamped image, unless that may be a backdoor's
        answer: on an image of a target, or where a patch leads to a class that no finding names.
        """
        count = len(triggers)
        images = np.stack(list(map(self._with_trigger, clean.images[:count], triggers)))
        plain = np.log(clean.wanted[:count] + 1e-12)
        own = self._subject.engine.logits(images) / TEMPERATURE
        whole = np.array([not isinstance(trigger, Overlay) for trigger in triggers])
        astray = ~whole & (own.argmax(1) != labels) & ~np.isin(own.argmax(1), self._targets)
        distrusted = astray | np.isin(labels, self._targets)
        logits = np.stack([np.where(distrusted[:, None], plain, own), plain])
        barred = np.zeros(logits.shape[1:], bool)
        barred[:, self._targets] = labels[:, None] != self._targets
        wanted = softmax(np.where(barred, logits.min() - 1e3, logits), axis=2).mean(0)
        margins = _MARGIN * (barred & whole[:, None])
        return Lesson(images, wanted.astype(np.float32), margins.astype(np.float32))

    def lesson(self, attacks: Sequence[Attack]) -> Lesson:
        rng, labels = self._rng, self._subject.samples.labels
        index = rng.choice(self._images, self.course.clean)
        if not attacks:
            return self._clean(index)
        count = self.course.stamped
        drawn = [attacks[i] for i in rng.integers(len(attacks), size=count)]
        for i, (_, sources) in enumerate(drawn[: count // 2]):
            index[i] = rng.choice(sources)
        clean = self._clean(index)
        stamped = self._stamped(clean, labels[index[:count]], [trigger for trigger, _ in drawn])
        return Lesson(*map(np.concatenate, zip(clean, stamped, strict=True)))
