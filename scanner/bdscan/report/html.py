"""The report as one HTML file, with no script and nothing to fetch."""

from dataclasses import dataclass

import numpy as np

from bdscan.report import page, pictures
from bdscan.report.model import Finding, Fragility, Report, Standing

_WIDTH, _HEIGHT, _BINS = 400, 100, 30
_LARGEST_TABLE = 12


@dataclass(frozen=True)
class _Chart:
    """A histogram, a curve and one marked value, in the units of the drawing."""

    bars: list[tuple[float, float]]
    bar_width: float
    curve: str
    mark: float
    ends: tuple[float, float]


def _chart(values: list[float], mark: float, curve: list[tuple[float, float]]) -> _Chart:
    low, high = min([*values, mark, 0]), 1.05 * max([*values, mark, 1e-9])
    heights, edges = np.histogram(values, _BINS, (low, high), density=True)
    across, up = _WIDTH / (high - low), _HEIGHT / heights.max()
    bars = [((x - low) * across, h * up) for x, h in zip(edges, heights, strict=False) if h]
    points = (f"{(x - low) * across:.1f},{_HEIGHT - min(y * up, _HEIGHT):.1f}" for x, y in curve)
    return _Chart(bars, _WIDTH / _BINS - 1, " ".join(points), (mark - low) * across, (low, high))


def _standing(standing: Standing | None) -> _Chart | None:
    return _chart(standing.clean, standing.statistic, []) if standing and standing.clean else None


def _pairs(fragility: Fragility | None) -> _Chart | None:
    if not (fragility and fragility.null):
        return None
    values = [1 / size for row in fragility.sizes for size in row if size]
    return _chart(values, max(values), fragility.null.points) if values else None


def _examples(finding: Finding) -> list[tuple[bytes, bytes]]:
    """Each image before and after the trigger."""
    if finding.trigger is None or finding.trigger.kind == "inner":
        return []
    mask, add = finding.trigger.arrays()
    images = map(pictures.decoded, finding.examples)
    return [(pictures.png(x), pictures.png(x * (1 - mask) + add)) for x in images]


def render(report: Report) -> str:
    fragility = report.fragility
    as_table = fragility and len(fragility.classes) <= _LARGEST_TABLE
    return page.template("report.html").render(
        report=report,
        triggers=[f.trigger and pictures.trigger(f.trigger) for f in report.findings],
        examples=[_examples(finding) for finding in report.findings],
        shades=pictures.shades(fragility) if fragility and as_table else None,
        map=pictures.fragility_map(fragility) if fragility and not as_table else None,
        standing=_standing(report.standing),
        pairs=_pairs(fragility),
    )
