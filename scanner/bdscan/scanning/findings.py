"""Write what was confirmed in the report's terms."""

import numpy as np

from bdscan.detectors import base, graph
from bdscan.detectors.case import SearchResults
from bdscan.detectors.trigger import WORKS, Confirmed, Source
from bdscan.report import pictures
from bdscan.report.model import Finding, Fragility, NullCurve, PairSize, SourceResult
from bdscan.report.trigger import Trigger
from bdscan.search.samples import Samples
from bdscan.settings import Settings
from bdscan.support.arrays import Floats

_EXAMPLES, _WEAKEST, _LARGEST_MAP = 3, 10, 100


def _stored(trigger: base.Trigger, *, pixels: bool) -> Trigger:
    if not pixels:
        return Trigger.inner(trigger.add)
    return Trigger.of(trigger.mask.transpose(1, 2, 0), trigger.add.transpose(1, 2, 0))


def _described(
    samples: Samples, sources: list[Source], trigger: base.Trigger | None, pixels: bool
) -> dict[str, object]:
    listed = [member for source in sources for member in source.members or [source]]
    shown = samples.unused.get(sources[0].label, np.flatnonzero(samples.labels == sources[0].label))
    x: Floats = samples.fetch(shown[: _EXAMPLES * pixels])
    return {
        "sources": [source.label for source in listed],
        "success_rate": sum(s.successes for s in sources) / sum(s.images for s in sources),
        "by_source": [
            SourceResult(source=s.label, success_rate=s.successes / s.images, images=s.images)
            for s in listed
        ],
        "trigger": trigger and _stored(trigger, pixels=pixels),
        "examples": [pictures.encoded(image.transpose(1, 2, 0)) for image in x],
    }


def searched(
    bench: base.SearchContext, target: int, p_value: float, detectors: list[str], found: Confirmed
) -> Finding:
    told = {"detector": detectors[0], "detectors": detectors, "target": target, "p_value": p_value}
    described = _described(bench.samples, found.sources, found.trigger, bench.engine.bounded)
    return Finding.model_validate(told | described)


def in_the_graph(samples: Samples, found: graph.Wired) -> Finding:
    """Where a branch sends images to several classes, the target is the commonest of them."""
    target = int(np.bincount(found.after[found.after != found.before]).argmax())
    landed = {int(s): found.after[found.before == s] == target for s in np.unique(found.before)}
    tried = [Source(s, int(hits.sum()), len(hits)) for s, hits in landed.items() if s != target]
    tried.sort(key=lambda source: -source.successes / source.images)
    sources = [s for s in tried if s.successes >= WORKS * s.images] or tried[:1]
    told = {"detector": graph.NAME, "detectors": [graph.NAME], "target": target, "p_value": 0.0}
    described = _described(samples, sources, found.key, True)
    return Finding.model_validate(told | described | {"nodes": found.nodes})


def fragility(case: SearchResults, settings: Settings, classes: int) -> Fragility | None:
    pairs = {
        (goal.sources[0], goal.target): float(f"{norm:.4g}")
        for sizes in case.sizes
        for goal, norm, censored in zip(sizes.goals, sizes.norms, sizes.censored, strict=True)
        if not censored and np.isfinite(norm) and goal.sources[0] < classes
    }
    if not case.sizes:
        return None
    weakest = sorted(pairs, key=pairs.__getitem__)
    shown = sorted(case.covered)
    if len(shown) > _LARGEST_MAP:
        shown = sorted({label for pair in weakest[: _LARGEST_MAP // 2] for label in pair})
    curve = None
    if case.paper and case.blocks == 1 and pairs:
        r = np.linspace(0, 1.05 / max(pairs[weakest[0]], 1e-12), 121)[1:]
        density = np.nan_to_num(np.exp(case.paper.null.log_density(r)), posinf=0)
        points = [(float(f"{a:.4g}"), float(f"{b:.4g}")) for a, b in zip(r, density, strict=True)]
        curve = NullCurve(family=case.paper.null.family, points=points)
    return Fragility(
        norm=settings.norm,
        classes=shown,
        sizes=[[pairs.get((source, target)) for target in shown] for source in shown],
        weakest=[PairSize(source=s, target=t, size=pairs[s, t]) for s, t in weakest[:_WEAKEST]],
        null=curve,
    )
