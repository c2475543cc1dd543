"""Stripes of any direction and profile, as in SIG (Barni, Kallas and Tondi, 2019)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bdscan.support.arrays import Floats
from bdscan.support.vectors import unit
from bdscan.triggers.base import Shape, Trigger, amplified

AMPLITUDE = 20 / 255
"""Of the sine that has as much power, at a middling frequency. Published attacks use 10 to 20
levels."""

# Photographs hold less power at high frequencies. So a fast wave upsets a clean model sooner, and a
# slow one must be stronger to be learnt. In cycles a pixel; chosen on the tuning models.
_MIDDLING, _FALL, _FAINTEST, _STRONGEST = 0.22, 0.7, 12 / 255, 32 / 255
_HARMONICS, _PHASE_LOST = 3, 64
_SHORTEST, _FEWEST_CYCLES = 2.0, 2.0
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Wave(Trigger):
    cycles: Floats
    """[waves, 2]: how many fit in the image's height and in its width."""
    phase: Floats
    """At the centre, in turns."""
    profile: Floats
    """[waves, harmonics, 2]: the amplitudes of each harmonic's sine and cosine."""

    kind = "wave"
    exact = True

    @classmethod
    def start(cls, count: int, shape: Shape, rng: np.random.Generator) -> Self:
        """Sines spread evenly over direction and log frequency. On a small image they come in
        pairs of opposite phase. A large one is pooled until the phase is lost.

        Half lie along an axis. A model that reads pixels by their place answers only to a narrow
        range of directions, and these are the two that a ruler draws.
        """
        phases = 1 if shape[1] * shape[2] > _PHASE_LOST**2 else 2
        pairs = -(-count // phases)
        along = pairs // 2
        steps = [(np.arange(n) + rng.random()) / max(n, 1) for n in (along, pairs - along)]
        angle = np.append(np.arange(along) % 2 / 2, np.arange(pairs - along) * _GOLDEN % 1) * np.pi
        fewest = min(1.0, _FEWEST_CYCLES * _SHORTEST / min(shape[1:]))
        frequency = fewest ** (np.concatenate(steps) ** 1.15) / _SHORTEST
        cycles = (frequency * np.stack([np.sin(angle), np.cos(angle)])).T * shape[1:]
        phase = (rng.random((pairs, 1)) + np.arange(phases) / 2).ravel()
        profile = np.zeros((count, _HARMONICS, 2), np.float32)
        profile[:, 0, 0] = AMPLITUDE
        made = cls(cycles.repeat(phases, 0)[:count].astype("f"), phase[:count].astype("f"), profile)
        return made._at_usual_power(shape)

    def _pattern(self, height: int, width: int) -> Floats:
        rows, columns = (np.arange(side) / side - 0.5 for side in (height, width))
        order = np.arange(1, self.profile.shape[1] + 1)[None, :, None]
        down = np.exp(
            2j * np.pi * order * (self.cycles[:, :1] * rows + self.phase[:, None])[:, None]
        )
        across = np.exp(2j * np.pi * order * (self.cycles[:, 1:] * columns)[:, None])
        weights = (self.profile[..., 1] - 1j * self.profile[..., 0])[..., None]
        return np.asarray(((weights * down).swapaxes(1, 2) @ across).real, np.float32)

    def _at_usual_power(self, shape: Shape) -> Self:
        """As strong as is usual at its frequency, and no stronger on the pixels.

        At a period of two pixels the harmonics fall on each other, with several times the power.
        """
        actual = np.sqrt(2 * (self.projected(1)._pattern(*shape[1:]) ** 2).mean((1, 2)))
        frequency = np.maximum(np.linalg.norm(self.cycles / shape[1:], axis=1), 1e-6)
        usual = np.clip(AMPLITUDE * (_MIDDLING / frequency) ** _FALL, _FAINTEST, _STRONGEST)
        return self.projected(usual / np.maximum(actual, 1))

    def turned(self, shape: Shape) -> Self:
        """By a right angle."""
        down, across = (self.cycles / shape[1:]).T
        cycles = np.stack([across, -down], 1) * shape[1:]
        return type(self)(cycles.astype(np.float32), self.phase, self.profile)

    def stamp(self, x: Floats) -> Floats:
        return np.asarray(x + self._pattern(*x.shape[-2:])[:, None, None])

    def size(self) -> Floats:
        return np.asarray(np.linalg.norm(self.profile, axis=(1, 2)))

    def projected(self, size: Floats | float) -> Self:
        profile = unit(self.profile) * np.reshape(size, (-1, 1, 1)).astype(np.float32)
        return type(self)(self.cycles, self.phase, profile)

    def mutated(self, spread: float, shape: Shape, rng: np.random.Generator) -> Self:
        def noise(like: Floats, scale: Floats | float) -> Floats:
            """Half the values stay, so that one which is already right can be kept."""
            change = spread * scale * rng.normal(size=like.shape) * rng.integers(2, size=like.shape)
            return np.asarray(like + change, np.float32)

        reach = 0.5 + 0.25 * np.linalg.norm(self.cycles, axis=1, keepdims=True)
        changed = (
            noise(self.cycles, reach),
            noise(self.phase, 0.4),
            noise(self.profile, AMPLITUDE / 3),
        )
        return type(self)(*changed)._at_usual_power(shape)

    def overlay(self, examples: Floats) -> tuple[Floats, Floats]:
        pattern = self._pattern(*examples.shape[-2:])[:1]
        return np.zeros_like(pattern), pattern.repeat(examples.shape[1], 0)

    def picture(self, shape: Shape) -> Floats:
        return amplified(self._pattern(*shape[1:])[:1])

    def describe(self) -> str:
        down, across = self.cycles[0]
        tilt = round(float(np.degrees(np.arctan2(abs(down), abs(across)))))
        direction = "vertical" if tilt < 8 else "horizontal" if tilt > 82 else "slanted"
        return (
            f"a wave of {direction} stripes added to the image, about {np.hypot(down, across):.0f}"
            f" across it, with an amplitude of {255 * self.size()[0]:.0f}/255"
        )
