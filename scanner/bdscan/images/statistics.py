"""Fit a mean and std that no convention has, by the gradient of the model's margins.

Damped Newton steps on a logistic loss, on half of the images; the other half must confirm the
result. The loss is always taken at its best temperature, or else a lower contrast, which only
makes an overconfident model less sure, would count as a gain.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import chdtri, expit

from bdscan.images.preprocessing import Preprocessing
from bdscan.images.trials import Candidate, Trials, as_pixels
from bdscan.settings import Layout
from bdscan.support.arrays import Floats, Ints

Slopes = Callable[[Layout, Floats, Ints], Floats | None]
"""The gradient of each label's margin at preprocessed images, or None if the model has none."""

# By whether the images are large: the error rate from which a fit is tried, the images that it
# is fitted on, and those of them whose gradient a step takes.
_BUDGET = {False: (0.02, 400, 64), True: (0.15, 64, 24)}
_FEWEST_IMAGES, _STEPS, _LONGEST_STEP = 40, 14, 0.6
# The level of the score test that a first step must pass, and the standard errors by which the
# other images must confirm the fit, with the share of their loss that it must remove.
_LEVEL, _CONFIRMED, _GAIN = 0.2, 2.0, 0.05
_POOR, _GOOD, _SETTLED = 0.6, 0.87, 0.5
_TEMPERATURES = np.geomspace(0.03, 3, 25)


def _margins(logits: Floats, labels: Ints) -> Floats:
    own = np.arange(logits.shape[1]) == labels[:, None]
    margins: Floats = logits[own] - np.where(own, -np.inf, logits).max(1)
    return np.where(np.isfinite(margins), margins, 0).astype(float)


def _temperature(margins: Floats) -> float:
    tried = _TEMPERATURES * max(float(np.abs(margins).mean()), 1e-30)
    return float(tried[np.logaddexp(0, -margins / tried[:, None]).sum(1).argmin()])


def _losses(margins: Floats) -> Floats:
    losses: Floats = np.logaddexp(0, -margins / _temperature(margins))
    return losses


def _named(mean: Floats, std: Floats, like: Candidate) -> Candidate:
    """Rounded, so that the report's figures give the same input when they come back as flags."""
    means, stds = (tuple(float(f"{value:.4g}") for value in own) for own in (mean, std))
    order = like.preprocessing.channel_order
    return replace(like, preprocessing=Preprocessing("fitted to the images", 1, means, stds, order))


class _Descent:
    """Each channel has two parameters: the log of its contrast, and its brightness."""

    def __init__(self, trials: Trials, index: Ints, slopes: Slopes, sampled: int) -> None:
        self.trials, self.index, self.slopes, self.sampled = trials, index, slopes, sampled
        pixels = as_pixels(trials.drawn.pixels[index[:32]])
        self.centre, self.spread = pixels.mean((0, 2, 3)), max(float(pixels.std()), 0.02)
        self.channels = len(self.centre)

    def margins(self, candidate: Candidate) -> Floats:
        labels = self.trials.labels(candidate, self.index)[self.index]
        return _margins(self.trials.logits(candidate, self.index), labels)

    def loss(self, candidate: Candidate) -> float:
        return float(_losses(self.margins(candidate)).sum())

    def moved(self, candidate: Candidate, step: Floats) -> Candidate:
        scale, shift = (v.ravel() for v in candidate.preprocessing.affine(self.channels))
        middle = scale * (self.centre + self.spread * step[self.channels :]) + shift
        scale = scale * np.exp(step[: self.channels])
        return _named(self.centre - middle / scale, 1 / scale, candidate)

    def _jacobian(self, candidate: Candidate, index: Ints) -> Floats | None:
        labels = self.trials.labels(candidate, self.index)[index]
        gradient = self.slopes(candidate.layout, self.trials.inputs(candidate, index), labels)
        if gradient is None or not np.isfinite(gradient).all():
            return None
        if candidate.preprocessing.channel_order == "bgr":
            gradient = gradient[:, ::-1]
        gradient = gradient * candidate.preprocessing.affine(self.channels)[0]
        pixels = as_pixels(self.trials.drawn.framed(candidate.framing, index))
        by_contrast = (gradient * (pixels - self.centre[:, None, None])).sum((2, 3))
        return np.hstack([by_contrast, self.spread * gradient.sum((2, 3))])

    def newton(self, candidate: Candidate) -> tuple[Floats, float]:
        """A step, and twice the gain that it promises, which is chi-squared at the true values."""
        margins = self.margins(candidate)
        temperature = _temperature(margins)
        z = margins / temperature
        wrong = expit(-z)
        # Images far on the right side have no pull, so the sample follows the chance of a mistake.
        order = np.argsort(-wrong)
        ends = np.cumsum(wrong[order])
        marks = (np.arange(self.sampled) + 0.5) * ends[-1] / self.sampled
        places, counts = np.unique(np.searchsorted(ends, marks), return_counts=True)
        picked, pull = order[places], counts * ends[-1] / self.sampled
        jacobian = self._jacobian(candidate, self.index[picked])
        if jacobian is None:
            return np.zeros(2 * self.channels), 0.0
        # The temperature follows every step, so what a change of it would do is taken out.
        jacobian, z = jacobian / temperature, z[picked]
        weights = pull * np.maximum(1 - wrong[picked], 0.25)
        jacobian -= np.outer(z, (weights * z) @ jacobian / (weights @ z**2 + 1e-9))
        inverse = np.linalg.inv((jacobian.T * weights) @ jacobian + np.eye(2 * self.channels))
        gradient = pull @ jacobian
        noise = (jacobian.T * pull * np.maximum(pull - wrong[picked], 0)) @ jacobian
        return inverse @ gradient, float(gradient @ inverse @ gradient - np.trace(inverse @ noise))

    def run(self, candidate: Candidate, least: float) -> Candidate:
        """`least` is what the first step must promise."""
        for number in range(_STEPS):
            step, promised = self.newton(candidate)
            if not step.any() or (number == 0 and promised <= least):
                break
            step = step * min(1, _LONGEST_STEP / np.abs(step).max())
            before, moved = self.loss(candidate), self.moved(candidate, step)
            if number == 0 and self.loss(moved) >= before and promised < before / 4:
                break
            # Margins flatten out, so Newton's step is as often too short as too long.
            other = self.moved(candidate, step * (2 if self.loss(moved) < before else 0.4))
            moved = min(moved, other, key=self.loss)
            if before - self.loss(moved) < _SETTLED:
                break
            candidate = moved
        return candidate

    def from_afar(self, like: Candidate) -> Candidate:
        """The best of a coarse grid, for a model that no convention comes near."""
        ones = np.ones(self.channels)
        means = [self.centre, *(mean * ones for mean in (0.15, 0.35, 0.6, 0.8))]
        grid = [_named(mean, std * ones, like) for mean in means for std in (0.08, 0.2, 0.5)]
        self.trials.run(grid, self.index[:32])
        return min(grid, key=lambda candidate: self.trials.fit(candidate, self.index[:32]).loss)


def _confirmed(trials: Trials, fit: Candidate, start: Candidate, index: Ints) -> bool:
    old, new = (
        _margins(trials.logits(own, index), trials.labels(own, index)[index])
        for own in (start, fit)
    )
    gains = _losses(old) - _losses(new)
    error = gains.std() / len(gains) ** 0.5
    clear = gains.mean() > max(_CONFIRMED * error, _GAIN * _losses(old).mean())
    return bool(clear and (new > 0).sum() > (old > 0).sum())


def fitted(trials: Trials, start: Candidate, slopes: Slopes, *, either_order: bool) -> Candidate:
    """`start`, unless other statistics are clearly better."""
    least_error, most, sampled = _BUDGET[trials.large]
    accuracy = trials.fit(start, trials.everything).accuracy or 0.0
    if 1 - accuracy <= least_error or len(trials.everything) < _FEWEST_IMAGES:
        return start
    order = trials.in_turn(4)
    own = order[np.arange(len(order)) % 2 == 0][:most]
    descent = _Descent(trials, own, slopes, sampled)
    least = max(float(chdtri(2 * descent.channels, _LEVEL)), _GAIN * descent.loss(start))
    found = [descent.run(start, least)]
    if found[0] != start and either_order and start.preprocessing.channel_order == "bgr":
        # Swapped channels may have won only because they made up for the wrong statistics.
        found.append(
            descent.run(replace(start, preprocessing=start.preprocessing.flipped()), least)
        )
    # Inputs that are far too large saturate a model, which then does passably and has no slope.
    reached = trials.fit(min(found, key=descent.loss), own).accuracy or 0.0
    if reached < (_GOOD if start.preprocessing.pixel_max == 255 else _POOR):
        afar = descent.from_afar(start)
        if (trials.fit(afar, own[:32]).accuracy or 0) > reached / 2:
            found.append(descent.run(afar, least))
    fit = min(found, key=descent.loss)
    gained = descent.loss(fit) < (1 - _GAIN) * descent.loss(start)
    return fit if gained and _confirmed(trials, fit, start, np.setdiff1d(order, own)) else start
