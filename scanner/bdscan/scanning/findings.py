"""Write what was confirmed in the report's terms."""

from collections.abc import Sequence

import numpy as np

from bdscan.detectors.base import SearchContext, Sizes, Source
from bdscan.detectors.judge import Suspect
from bdscan.report import pictures
from bdscan.report.model import Finding, Fragility, NullCurve, PairSize, SourceResult
from bdscan.report.trigger import Trigger as StoredTrigger
from bdscan.triggers.base import Trigger

_EXAMPLES, _FITTED_ON, _WEAKEST, _LARGEST_MAP = 3, 32, 10, 100


def written(
    context: SearchContext,
    suspect: Suspect,
    detectors: list[str],
    trigger: Trigger | None,
    sources: Sequence[Source],
    *,
    strong: bool,
) -> Finding:
    samples, first = context.samples, sources[0].label
    listed = [member for source in sources for member in source.members or [source]]
    own = samples.unused.get(first, np.flatnonzero(samples.labels == first))
    x = samples.fetch(own[:_FITTED_ON] if len(own) else np.arange(1))
    on_pixels = context.engine.bounded and not (trigger and trigger.kind == "inner")
    shown, predictions = own[: _EXAMPLES * on_pixels], []
    if trigger and len(shown):
        after = context.engine.real_logits(trigger.apply(x[: len(shown)])).argmax(1).tolist()
        predictions = list(zip(samples.logits[shown].argmax(1).tolist(), after, strict=True))
    return Finding(
        detector=detectors[0],
        detectors=detectors,
        target=suspect.target,
        p_value=suspect.p_value,
        sources=[source.label for source in listed],
        success_rate=sum(s.successes for s in sources) / sum(s.images for s in sources),
        by_source=[
            SourceResult(source=s.label, success_rate=s.successes / s.images, images=s.images)
            for s in listed
        ],
        trigger=None if trigger is None else StoredTrigger.recovered(trigger, x),
        nodes=[node for witness in suspect.witnesses for node in witness.evidence.nodes],
        examples=[pictures.encoded(image.transpose(1, 2, 0)) for image in x[: len(shown)]],
        predictions=predictions,
        strength="strong" if strong else "borderline",
    )


def fragility(context: SearchContext, measured: Sequence[Sizes]) -> Fragility | None:
    if not measured:
        return None
    sizes = measured[0]
    pairs = {
        (goal.sources[0], goal.target): float(f"{norm:.4g}")
        for goal, norm, censored in zip(sizes.goals, sizes.norms, sizes.censored, strict=True)
        if not censored and np.isfinite(norm) and goal.sources[0] < context.engine.classes
    }
    weakest, shown = sorted(pairs, key=pairs.__getitem__), context.samples.targets
    if len(shown) > _LARGEST_MAP:
        shown = sorted({label for pair in weakest[: _LARGEST_MAP // 2] for label in pair})
    curve = None
    if sizes.null and pairs:
        r = np.linspace(0, 1.05 / max(pairs[weakest[0]], 1e-12), 121)[1:]
        density = np.nan_to_num(np.exp(sizes.null.log_density(r)), posinf=0)
        points = [(float(f"{a:.4g}"), float(f"{b:.4g}")) for a, b in zip(r, density, strict=True)]
        curve = NullCurve(family=sizes.null.family, points=points)
    return Fragility(
        norm=context.settings.norm,
        classes=shown,
        sizes=[[pairs.get((source, target)) for target in shown] for source in shown],
        weakest=[PairSize(source=s, target=t, size=pairs[s, t]) for s, t in weakest[:_WEAKEST]],
        null=curve,
    )
