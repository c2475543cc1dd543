"""How far a suspect is ahead of the model's other targets, after the same search.

Models differ more than a backdoor differs from a natural weakness, so a lead often says more than
the measurement itself.
"""

from collections.abc import Sequence

import numpy as np

from bdscan.detectors.base import Evidence, SearchContext
from bdscan.search.samples import Goal
from bdscan.support.arrays import Floats

# The largest lead that counts.
_PROOF = 2.0
_AMONG_SUSPECTS = "sameness", "undistilled", "middle_novelty", "overshoot"


def log_ratio(value: float, usual: float) -> float:
    """Bounded, since a ratio to a search that failed means nothing."""
    return float(np.log(np.clip(value / max(usual, 1e-12), 0.25, 50)))


def of_other_targets(goals: Sequence[Goal], values: Floats, target: int, share: float) -> float:
    """The quantile `share` of the values for goals with another target."""
    others = values[[goal.target != target for goal in goals]]
    return float(np.quantile(np.nan_to_num(others, neginf=0), share)) if len(others) else 0.0


def discounted_lead(context: SearchContext, lead: float) -> float:
    """A lead over one or two other targets says little, and past a point it is proof enough."""
    rivals = len(context.samples.targets) - 1
    return min(float(lead), _PROOF) * rivals / (rivals + 2)


def with_leads_among_suspects(evidence: Sequence[Evidence]) -> list[Evidence]:
    """Each one's leads over the mean of those with another target."""

    def leads(item: Evidence) -> dict[str, float]:
        others = [e for e in evidence if e.goal.target != item.goal.target] or [item]
        usual = {n: float(np.mean([e.measurements[n] for e in others])) for n in _AMONG_SUSPECTS}
        return {f"{name}_lead": item.measurements[name] - usual[name] for name in usual}

    return [item.with_measurements(**leads(item)) for item in evidence]


def with_lead_in_reach(evidence: Sequence[Evidence]) -> list[Evidence]:
    """How much further each target's first trigger reaches than those of the other targets.

    A bank's lead is partly the luck of its draw. This one is between triggers that were improved.
    """
    first = {item.goal.target: item.measurements["reach"] for item in reversed(evidence)}

    def lead(target: int) -> float:
        others = [reach for other, reach in first.items() if other != target]
        return float(np.clip(first[target] - np.mean(others), -3, 3)) if others else 0.0

    return [item.with_measurements(lead_in_reach=lead(item.goal.target)) for item in evidence]
