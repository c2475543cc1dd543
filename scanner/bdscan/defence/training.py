"""Turn knobs until stamped images no longer go to a target, and clean ones go where they did."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bdscan.defence import tunable_weights
from bdscan.defence.lessons import TEMPERATURE, Attack, Lesson, Teacher
from bdscan.defence.tunable_weights import Knob, Setting
from bdscan.engines.ort import OrtEngine
from bdscan.graph import edit
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.settings import Settings
from bdscan.support import runtime
from bdscan.support.arrays import Floats, Ints

# Tuned on the models that docs/defences.md names.
# The rate, as a share of a knob's usual size. Beyond a depth, the layers' changes add up.
_RATE, _DEPTH = 0.04, 5
_PROBES = 64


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


class Trainer:
    """Adam."""

    def __init__(
        self,
        subject: ModelUnderTest,
        setting: Setting,
        teacher: Teacher,
        probes: Ints,
        settings: Settings,
    ) -> None:
        """`probes` are images that show how large the layers' outputs are."""
        self.setting, self._teacher = dict(setting), teacher
        self._network = subject.network.scaled(subject.samples.scale / TEMPERATURE)
        graph = tunable_weights.trainable(self._network, setting)
        self._session = runtime.open_session(graph, subject.engine.device, settings.threads)
        self._names = [value.name for value in graph.graph.inputs]
        shifted = [knob for knob in setting if knob.kind == "shift"]
        peaks = activations(subject, [knob.tensor for knob in shifted], probes[:_PROBES])
        usual = {knob: np.abs(array).mean() for knob, array in setting.items()}
        usual |= {knob: 0.3 * np.abs(p).mean() for knob, p in zip(shifted, peaks, strict=True)}
        # A pruned channel stays at zero.
        alive = {k.tensor: array != 0 for k, array in setting.items() if k.kind == "gain"}
        depth = len({knob.tensor for knob in setting})
        rate = _RATE * min(1, _DEPTH / depth) ** 0.5 * teacher.course.pace
        self._rates = {k: rate * usual[k] * alive.get(k.tensor, 1) for k in setting}

    def _gradients(self, lesson: Lesson) -> list[Floats]:
        count = len(lesson.images)
        size, parts = self._network.fixed_batch or count, []
        for start in range(0, count, size):
            rows = np.arange(start, start + size) % count
            inputs = (*(array[rows] for array in lesson), *self.setting.values())
            parts.append(self._session.run(None, dict(zip(self._names, inputs, strict=True))))
        return [np.sum(gradients, 0) for gradients in zip(*parts, strict=True)]

    def train(self, attacks: Sequence[Attack], steps: int) -> None:
        mean: dict[Knob, Floats] = {k: np.zeros_like(a) for k, a in self.setting.items()}
        power = dict(mean)
        for step in range(1, steps + 1):
            pace = min(step / 5, 1) * (1 + np.cos(np.pi * step / (steps + 1))) / 2
            gradients = self._gradients(self._teacher.lesson(attacks))
            for knob, g in zip(self.setting, gradients, strict=True):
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
