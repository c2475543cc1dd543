"""Flag incoming images that carry a trigger: the "in-flight" defence that Xiang et al. suggest.

Only an image that the model sends to a finding's target can be an attack. For each target, a
ridge regression on two hidden layers tells its real images from stamped ones. Its leave-one-out
scores on the real images give a new image a p-value.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from bdscan.defence.evidence import settings_of, usable_findings
from bdscan.defence.methods import trigger_of
from bdscan.errors import ScanError
from bdscan.images.decode import fit_picture
from bdscan.report.json import read
from bdscan.report.model import Finding, Report
from bdscan.scanning.intake import take_in
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.scanning.scan import with_options
from bdscan.support.arrays import Floats

_STAMPED, _RIDGE = 120, 0.3


@dataclass(frozen=True)
class Decision:
    flagged: bool
    predicted: int
    """The model's class for the image."""
    p_value: float
    """The share of clean images of that class that look as suspicious; 1 if it is no target."""


class _Sentry:
    """For one target."""

    def __init__(self, subject: ModelUnderTest, finding: Finding, rng: np.random.Generator) -> None:
        samples = subject.samples
        real = np.flatnonzero(samples.logits.argmax(1) == finding.target)
        sources = rng.permutation(np.flatnonzero(np.isin(samples.labels, finding.sources)))
        if not len(real) or not len(sources):
            raise ScanError(
                "The images lack a finding's target or sources. Pass those of the scan."
            )
        stamped = trigger_of(finding).apply(samples.fetch(sources[:_STAMPED]))
        seen = (subject.engine.features(x) for x in (samples.fetch(real), stamped))
        clean, attacked = ([own.middle, own.last] for own in seen)
        both = [np.concatenate(pair) for pair in zip(clean, attacked, strict=True)]
        self._centres = [layer.mean(0) for layer in both]
        self._scales = [
            max(float(np.linalg.norm(layer - layer.mean(0))) / len(layer) ** 0.5, 1e-9)
            for layer in both
        ]
        x, y = self._joined(both), np.append(-np.ones(len(real)), np.ones(len(stamped)))
        inverse = np.linalg.inv(x @ x.T + _RIDGE * np.eye(len(x)))
        self._weights = x.T @ (inverse @ y)
        self.null = (y - inverse @ y / inverse.diagonal())[: len(real)]

    def _joined(self, layers: list[Floats]) -> Floats:
        parts = [
            (layer - c) / s for layer, c, s in zip(layers, self._centres, self._scales, strict=True)
        ]
        return np.concatenate([*parts, np.ones((len(parts[0]), 1))], 1)

    def p_value(self, layers: list[Floats]) -> float:
        [score] = self._joined(layers) @ self._weights
        return float((1 + (self.null >= score).sum()) / (1 + len(self.null)))


def _as_picture(image: Image.Image | NDArray[np.uint8]) -> Image.Image:
    if isinstance(image, Image.Image):
        return image
    pixels = np.atleast_3d(image)
    if pixels.dtype != np.uint8 or pixels.shape[2:] not in ((1,), (3,)):
        raise ScanError("Pass a Pillow image, or uint8 pixels [height, width, channels].")
    return Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)


class Guard:
    """Built from a scan's report, or its JSON file, and checks images as they arrive.

    `model` and `images` are those of the scan unless given. At most about the share `false_alarms`
    of each target's clean images is flagged, and none of any other class. `options` are fields of
    `Settings`, such as `device`.
    """

    def __init__(
        self,
        report: Report | str | os.PathLike[str],
        model: object = None,
        images: str | os.PathLike[str] | None = None,
        *,
        false_alarms: float = 0.05,
        **options: Any,
    ) -> None:
        if not 0 < false_alarms < 1:
            raise ScanError(f"The false-alarm rate cannot be {false_alarms}. Use one like 0.05.")
        report = report if isinstance(report, Report) else read(Path(report))
        if report.images is None:
            raise ScanError(
                "The report is of a scan that examined no images. Scan the model with --images."
            )
        options = {"images_per_class": max(100, round(4 / false_alarms)), **options}
        settings = settings_of(report, with_options(None, options))
        model = report.model.path if model is None else model
        self._subject = subject = take_in(model, Path(images or report.images.path), settings)
        rng, self._rate = np.random.default_rng(settings.seed), false_alarms
        self._sentries = {
            f.target: _Sentry(subject, f, rng) for f in usable_findings(report, subject)
        }
        for target, sentry in self._sentries.items():
            if 1 / (1 + len(sentry.null)) > false_alarms:
                raise ScanError(
                    f"A false-alarm rate of {false_alarms:g} needs {int(1 / false_alarms)} clean"
                    f" images of class {target}, not {len(sentry.null)}. Add some, or raise it."
                )
        self._framing = subject.framing

    def check(self, image: Image.Image | NDArray[np.uint8]) -> Decision:
        """`image` is a Pillow image or bytes [height, width, channels], not preprocessed."""
        channels, height, width = self._subject.samples.shape
        pixels = fit_picture(_as_picture(image), (channels, height, width), self._framing)
        x = pixels.transpose(2, 0, 1)[None] / np.float32(255)
        engine, network = self._subject.engine, self._subject.network
        logits, middle, last, *_ = engine.features(x)
        predicted = int((engine.real_logits(x) if network.rounded else logits).argmax())
        sentry = self._sentries.get(predicted)
        p_value = sentry.p_value([middle, last]) if sentry else 1.0
        return Decision(p_value <= self._rate, predicted, p_value)
