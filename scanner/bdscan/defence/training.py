"""Turn knobs until stamped images no longer go to a target, and clean ones go where they did."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from bdscan.defence import tunable_weights
from bdscan.defence.tunable_weights import Knob, Setting
from bdscan.engines.ort import OrtEngine
from bdscan.graph import edit
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.settings import Settings
from bdscan.support import runtime
from bdscan.support.arrays import Floats, Ints
from bdscan.support.vectors import per_item
from bdscan.triggers.base import Trigger

# Tuned on the models that docs/defences.md names.
# Each rate is a share of the knob's usual size.
_RATES = {"gain": 0.04, "shift": 0.04, "weights": 0.04, "bound": 0.04}
_BATCH, _TEMPERATURE = 24, 2.0
# Of a batch, the images that are stamped. Warps, filters and mixes vary by image, and need more.
_STAMPED, _STAMPED_WHOLE = 6, 16
# How images are varied: the largest shift, the share that is mirrored, the most that is mixed in.
_SLIP, _FLIP, _MIX = 0.07, 0.3, 0.5
# The rise in a target's probability that is put down to the backdoor.
_LURED = 0.05
# How triggers are varied: their strength, and the share of a grid's cells in which they are kept.
_WEAKEST, _KEPT, _CELLS = 0.7, (0.1, 1.4), 6
_PROBES = 64

Attack = tuple[Trigger, Ints]
"""A trigger, and the images that it is stamped on most often."""


def activations(subject: ModelUnderTest, names: Sequence[str], index: Ints) -> list[Floats]:
    """For each tensor, its largest value in each image and channel: [images, *channels]."""
    if not names:
        return []
    model = subject.network.model.clone()
    emit, outputs = edit.Builder(model.graph), []
    for name in names:
        node = edit.named(model.graph, name).producer()
        assert node is not None
        shape, rank = tunable_weights.per_channel(node), len(edit.dims(node.outputs[0]))
        axes = list(range(2, rank) if len(shape) > 1 else range(1, rank - 1))
        peak = emit("ReduceMax", node.outputs[0], axes, noop_with_empty_axes=1)
        outputs.append(emit("Reshape", peak, [-1, *shape]))
    edit.set_outputs(model, outputs)
    run = OrtEngine(subject.network, subject.engine.device).runner(model)
    return run(subject.samples.fetch(index))


def _moved(x: Floats, rng: np.random.Generator, most: int) -> Floats:
    down, right = rng.integers(0, 2 * most + 1, 2)
    padded = np.pad(x, [(0, 0), (most, most), (most, most)], "edge")
    return padded[:, down : down + x.shape[1], right : right + x.shape[2]]


class Trainer:
    """Adam. The original model is the teacher, so shifted and mixed images need no labels."""

    def __init__(
        self,
        subject: ModelUnderTest,
        setting: Setting,
        images: Ints,
        targets: list[int],
        settings: Settings,
    ) -> None:
        self.setting = dict(setting)
        self._subject, self._images, self._targets = subject, images, targets
        self._rng = np.random.default_rng(settings.seed)
        self._network = subject.network.scaled(subject.samples.scale / _TEMPERATURE)
        graph = tunable_weights.trainable(self._network, setting)
        self._session = runtime.open_session(graph, subject.engine.device, settings.threads)
        self._names = [value.name for value in graph.graph.inputs]
        shifted = [knob for knob in setting if knob.kind == "shift"]
        probes = self._rng.permutation(images)[:_PROBES]
        peaks = activations(subject, [knob.tensor for knob in shifted], probes)
        usual = {knob: np.abs(array).mean() for knob, array in setting.items()}
        usual |= {knob: 0.3 * np.abs(p).mean() for knob, p in zip(shifted, peaks, strict=True)}
        # A pruned channel stays at zero.
        alive = {k.tensor: array != 0 for k, array in setting.items() if k.kind == "gain"}
        self._rates = {k: _RATES[k.kind] * usual[k] * alive.get(k.tensor, 1) for k in setting}

    def _varied(self, index: Ints) -> Floats:
        x, rng = self._subject.samples.fetch(index), self._rng
        most = max(1, round(_SLIP * x.shape[-1]))
        x = np.stack([_moved(image, rng, most * int(rng.integers(2))) for image in x])
        x = np.where(per_item(rng.random(len(x)) < _FLIP, x), x[..., ::-1], x)
        share = per_item(rng.uniform(0, _MIX, len(x)) * rng.integers(2, size=len(x)), x)
        return np.asarray((1 - share) * x + share * np.roll(x, 1, 0))

    def _taught(self, index: Ints) -> tuple[Floats, Floats]:
        """Varied images, and the original model's answers.

        A shift or a blend can itself set the backdoor off, above all a warp's, and would then teach
        it again. So an image stays plain if varying it raises a target by much.
        """
        samples, varied = self._subject.samples, self._varied(index)
        logits = self._subject.engine.logits(varied), samples.logits[index]
        answers, plain = (softmax(own / _TEMPERATURE, axis=1) for own in logits)
        lured = (answers - plain)[:, self._targets].max(1, initial=0) > _LURED
        varied[lured], answers[lured] = samples.fetch(index[lured]), plain[lured]
        return varied, answers

    def _stamped(self, image: Floats, trigger: Trigger) -> Floats:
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

    def _off_target(self, stamped: Floats, labels: Ints, unstamped: Floats) -> Floats:
        """The answers to teach for stamped images, which give no target but their own class.

        The answers to the `unstamped` ones alone would cost accuracy, since a strong filter or warp
        hides a class. So half is what the original model makes of the stamped image.
        """
        own = self._subject.engine.logits(stamped) / _TEMPERATURE
        logits = np.stack([own, np.log(unstamped + 1e-12)])
        for target in self._targets:
            logits[:, labels != target, target] = logits.min() - 1e3
        return np.asarray(softmax(logits, axis=2).mean(0), np.float32)

    def _batch(self, attacks: Sequence[Attack]) -> tuple[Floats, Floats]:
        rng = self._rng
        count = _STAMPED if all(trigger.divisible for trigger, _ in attacks) else _STAMPED_WHOLE
        drawn = [attacks[i] for i in rng.integers(len(attacks), size=count)] if attacks else []
        index = rng.choice(self._images, _BATCH)
        for i, (_, sources) in enumerate(drawn[: count // 2]):
            index[i] = rng.choice(sources)
        clean, wanted = self._taught(index)
        if not drawn:
            return clean, wanted
        stamped = np.stack([self._stamped(x, t) for x, (t, _) in zip(clean, drawn, strict=False)])
        answers = self._off_target(
            stamped, self._subject.samples.labels[index[:count]], wanted[:count]
        )
        return np.concatenate([clean, stamped]), np.concatenate([wanted, answers])

    def _gradients(self, x: Floats, wanted: Floats) -> list[Floats]:
        size, parts = self._network.fixed_batch or len(x), []
        for start in range(0, len(x), size):
            rows = np.arange(start, start + size) % len(x)
            inputs = (x[rows], wanted[rows], *self.setting.values())
            parts.append(self._session.run(None, dict(zip(self._names, inputs, strict=True))))
        return [np.sum(gradients, 0) for gradients in zip(*parts, strict=True)]

    def train(self, attacks: Sequence[Attack], steps: int) -> None:
        mean: dict[Knob, Floats] = {k: np.zeros_like(a) for k, a in self.setting.items()}
        power = dict(mean)
        for step in range(1, steps + 1):
            pace = min(step / 5, 1) * (1 + np.cos(np.pi * step / (steps + 1))) / 2
            for knob, g in zip(self.setting, self._gradients(*self._batch(attacks)), strict=True):
                mean[knob] = 0.9 * mean[knob] + 0.1 * g
                power[knob] = 0.99 * power[knob] + 0.01 * g**2
                spread = np.sqrt(power[knob] / (1 - 0.99**step))
                # The floor keeps numbers that hardly matter from moving as fast as the others.
                move = mean[knob] / (1 - 0.9**step) / (spread + spread.mean() + 1e-12)
                change = pace * self._rates[knob] * move
                self.setting[knob] = (self.setting[knob] - change).astype(np.float32)


def engine_with(subject: ModelUnderTest, setting: Setting, settings: Settings) -> OrtEngine:
    """The model with these numbers, and with its logits scaled as in a scan."""
    model = tunable_weights.applied(subject.network.model, subject.network, setting)
    network = replace(subject.network, model=model).scaled(subject.samples.scale)
    return OrtEngine(network, subject.engine.device, settings.threads)
