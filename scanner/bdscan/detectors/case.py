"""All that the searches found. Nothing here depends on the calibration."""

from dataclasses import dataclass, field

from bdscan.detectors.base import Evidence
from bdscan.detectors.paper import PaperResult, Sizes
from bdscan.detectors.rivals import RivalResult


@dataclass
class SearchResults:
    """It is filled in as the searches go, so that a scan that is stopped keeps what it knows."""

    evidence: dict[str, list[Evidence]] = field(default_factory=dict)
    """By detector."""
    paper: PaperResult | None = None
    rivals: dict[str, RivalResult | None] = field(default_factory=dict)
    sizes: list[Sizes] = field(default_factory=list)
    pairs_searched: int = 0
    pairs_stalled: int = 0
    unreached: list[int] = field(default_factory=list)
    """Targets for which every search stalled."""
    layer: str | None = None
    """Where the inner search ran, if it did."""
    failed: set[str] = field(default_factory=set)
    """The detectors for which the model gave NaN or infinity."""
    blocks: int = 0
    covered: list[int] = field(default_factory=list)
    """The blocks that were finished, and their classes."""
    stopped: bool = False
