"""A histogram with one value marked, in the units of its drawing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bdscan.report.model import Report

WIDTH, HEIGHT = 360, 90
_BINS = 40


@dataclass(frozen=True)
class Chart:
    bars: list[tuple[float, float]]
    """Each one's left edge and height."""
    bar_width: float
    curve: str
    mark: float
    ticks: list[tuple[float, str]]


def _ticks(low: float, high: float) -> list[float]:
    """At most seven round numbers."""
    unit = 10 ** np.floor(np.log10((high - low) / 6))
    step = next(unit * n for n in (1, 2, 5, 10) if unit * n * 6 >= (high - low) * 0.999)
    return [float(step * n) + 0.0 for n in np.arange(np.ceil(low / step), high / step)]


def _drawn(values: Sequence[float], mark: float, curve: Sequence[tuple[float, float]]) -> Chart:
    low, high = min([*values, mark]), max([*values, mark])
    margin = 0.04 * (high - low) or 1.0
    low, high = low - margin, high + margin
    heights, edges = np.histogram(values, _BINS, (low, high), density=True)
    across, up = WIDTH / (high - low), HEIGHT / heights.max()
    bars = [((x - low) * across, max(h * up, 2)) for x, h in zip(edges, heights, strict=False) if h]
    points = " ".join(
        f"{(x - low) * across:.1f},{HEIGHT - min(y * up, HEIGHT):.1f}"
        for x, y in curve
        if low <= x <= high
    )
    ticks = [((x - low) * across, f"{x:g}") for x in _ticks(low, high)]
    return Chart(bars, WIDTH / _BINS - 1, points, (mark - low) * across, ticks)


def among_clean_models(report: Report) -> Chart | None:
    standing = report.standing
    return _drawn(standing.clean, standing.statistic, []) if standing and standing.clean else None


def among_pairs(report: Report) -> Chart | None:
    """Only where the paper's test decides, which compares a model's pairs with each other."""
    fragility = report.fragility
    if report.profile_used != "paper" or not (fragility and fragility.null):
        return None
    values = [1 / size for row in fragility.sizes for size in row if size]
    return _drawn(values, max(values), fragility.null.points) if values else None
