"""The report. Its JSON form is a public contract: fields are added, never changed or removed."""

import base64
import io
from datetime import date
from importlib.metadata import version
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from bdscan.arrays import Floats
from bdscan.settings import ChannelOrder, Layout, Settings

SCHEMA_VERSION = 1
TRIGGER_VERSION = 1

Verdict = Literal["clean", "backdoored", "error", "inconclusive"]
EXIT_CODES: dict[Verdict, int] = {"clean": 0, "backdoored": 1, "error": 2, "inconclusive": 3}


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class ModelInfo(_Record):
    path: str
    sha256: str | None = None
    format: str | None = None
    classes: int | None = None


class ImagesInfo(_Record):
    path: str
    used: int
    unreadable: int
    duplicates: int
    matched_by: Literal["number", "labels", "predictions", "unlabelled"]
    classes_covered: list[int]


class PreprocessingInfo(_Record):
    name: str
    inferred: bool
    pixel_max: int
    mean: list[float]
    std: list[float]
    channel_order: ChannelOrder
    layout: Layout
    size: list[int]


class DetectorResult(_Record):
    name: str
    status: Literal["completed", "skipped", "failed"]
    p_value: float | None = None
    target: int | None = None
    """The class that it suspects most."""
    in_verdict: bool = True
    detail: str = ""


class Trigger(_Record):
    """Stamp it with `clip(x * (1 - mask) + add, 0, 1)` on HWC pixels in 0..1."""

    kind: Literal["additive", "patch", "inner"]
    size: float
    """The L2 norm of an additive trigger, or the pixels that a patch covers."""
    npz: str = Field(repr=False)
    """The trigger file, in base64."""

    @classmethod
    def inner(cls, add: Floats) -> "Trigger":
        """One that is added to an inner layer, and has that layer's shape."""
        return cls.of(np.zeros_like(add), add).model_copy(update={"kind": "inner"})

    @classmethod
    def of(cls, mask: Floats, add: Floats) -> "Trigger":
        file = io.BytesIO()
        whole = np.broadcast_to(mask, add.shape)
        np.savez_compressed(file, version=TRIGGER_VERSION, mask=whole, add=add)
        npz = base64.b64encode(file.getvalue()).decode()
        if mask.any():
            return cls(kind="patch", size=float(mask.sum()), npz=npz)
        return cls(kind="additive", size=float(np.linalg.norm(add)), npz=npz)

    def file(self) -> bytes:
        return base64.b64decode(self.npz)

    def arrays(self) -> tuple[Floats, Floats]:
        """`mask` and `add`, both float32 and height x width x channels."""
        with np.load(io.BytesIO(self.file()), allow_pickle=False) as stored:
            return stored["mask"], stored["add"]


class SourceResult(_Record):
    source: int
    success_rate: float
    images: int


class Accepted(_Record):
    reason: str
    expires: date


class Finding(_Record):
    detector: str
    """The detector with the strongest evidence."""
    detectors: list[str]
    """All that agree."""
    target: int
    sources: list[int]
    p_value: float
    success_rate: float
    """Over all the sources, on images that no search saw."""
    by_source: list[SourceResult]
    trigger: Trigger | None
    """None for a gate in the graph whose key is unknown."""
    nodes: list[str] = []
    """The nodes of a backdoor that is wired into the graph."""
    examples: list[str] = Field([], repr=False)
    """Clean images of the first source, as PNG in base64."""
    accepted: Accepted | None = None


class Standing(_Record):
    """The statistic behind the p-value, and its values on the clean reference models."""

    statistic: float
    clean: list[float]


class PairSize(_Record):
    source: int
    target: int
    size: float


class NullCurve(_Record):
    family: str
    points: list[tuple[float, float]]
    """The density that the paper's test fitted to 1 / size."""


class Fragility(_Record):
    """How large a common perturbation sends a source to a target."""

    norm: Literal["l1", "l2"]
    classes: list[int]
    sizes: list[list[float | None]]
    """A row a source and a column a target. None where a pair was not searched or not reached."""
    weakest: list[PairSize]
    null: NullCurve | None = None


class CostInfo(_Record):
    gradient_images: int = 0
    forward_images: int = 0
    seconds: float = 0.0
    seconds_left: float | None = None
    """An estimate of the rest of a scan that was stopped."""


class Report(_Record):
    """What `scan` returns. docs/report.md describes every field."""

    schema_version: int = SCHEMA_VERSION
    bdscan_version: str = Field(default_factory=lambda: version("bdscan"))
    verdict: Verdict
    p_value: float | None = None
    reasons: list[str] = []
    notes: list[str] = []
    model: ModelInfo
    images: ImagesInfo | None = None
    class_names: list[str] = []
    accuracy: float | None = None
    preprocessing: PreprocessingInfo | None = None
    engine: str | None = None
    device: str | None = None
    settings: Settings | None = None
    detectors: list[DetectorResult] = []
    findings: list[Finding] = []
    standing: Standing | None = None
    fragility: Fragility | None = None
    cost: CostInfo = CostInfo()
    q_value: float | None = None
    """In an audit: the false discovery rate at which this model would be accused."""

    @classmethod
    def failed(cls, model: str, reason: str) -> "Report":
        return cls(verdict="error", reasons=[reason], model=ModelInfo(path=model))

    @property
    def exit_code(self) -> int:
        """Accepted findings do not count, but doubts beside them do."""
        if self.findings and all(finding.accepted for finding in self.findings):
            return EXIT_CODES["inconclusive" if self.reasons else "clean"]
        return EXIT_CODES[self.verdict]
