"""What a bank's best members for a target, its panel, have in common.

The single best member is partly the luck of the draw. A model that was taught a texture answers to
many of its kind, and by the same route. The survey has already run them, so this costs no passes.
"""

from collections.abc import Sequence

import numpy as np

from bdscan.detectors.base import SearchContext
from bdscan.detectors.leads import discounted_lead
from bdscan.detectors.measurements import of_route
from bdscan.search.route import Trace
from bdscan.support.arrays import Floats

# The members and the measurements were chosen on the large tuning models.
_MEMBERS, _RIVALS = 8, 3
_MEANS, _LEADS = ("purity", "untaught"), ("economy", "overshoot", "middle_novelty")


def panels(
    context: SearchContext, trace: Trace, merits: Floats, targets: Sequence[int]
) -> dict[int, dict[str, float]]:
    """By target. A lead is over the panels of the other targets that the bank reaches best."""
    best = merits.max(0)
    ranked = sorted(context.samples.targets, key=lambda target: -best[target])[: _RIVALS + 1]

    def means(target: int) -> dict[str, float]:
        rows = np.argsort(-merits[:, target])[:_MEMBERS]
        each = [target] * len(rows)
        values = of_route(each, *context.routes().route(trace, rows, np.array(each)))
        return {name: float(np.nan_to_num(values[name]).mean()) for name in _MEANS + _LEADS}

    own = {target: means(target) for target in {*targets, *ranked}}

    def panel(target: int) -> dict[str, float]:
        rivals = [own[other] for other in ranked if other != target][:_RIVALS]
        leads = {n: own[target][n] - float(np.mean([r[n] for r in rivals])) for n in _LEADS}
        values = {name: own[target][name] for name in _MEANS}
        values |= {f"{name}_lead": discounted_lead(context, lead) for name, lead in leads.items()}
        return {f"panel_{name}": value for name, value in values.items()}

    return {target: panel(target) for target in targets}
