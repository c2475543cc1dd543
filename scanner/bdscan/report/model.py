"""The report. Its JSON form is a public contract: fields are added, never changed or removed."""

from datetime import UTC, date, datetime
from importlib.metadata import version
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from bdscan.report.trigger import Trigger
from bdscan.settings import ChannelOrder, Layout, Profile, Resize, Settings

SCHEMA_VERSION = 1

Verdict = Literal["clean", "backdoored", "error", "inconclusive"]
EXIT_CODES: dict[Verdict, int] = {"clean": 0, "backdoored": 1, "error": 2, "inconclusive": 3}


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class ModelInfo(_Record):
    path: str
    sha256: str | None = None
    format: str | None = None
    classes: int | None = None
    file: str | None = None
    """The file that was scanned, within a folder or an archive."""
    weights: str | None = None
    """The set of weights that was scanned, within a checkpoint."""
    output: str | None = None
    """The output whose scores were scanned."""
    commit: str | None = None
    """Of a model from the Hub."""


class Alternative(_Record):
    """One of several things in a delivery that could be served."""

    file: str | None = None
    weights: str | None = None
    output: str | None = None
    verdict: Verdict | None = None
    """None if it was ruled out, and not scanned."""
    p_value: float | None = None
    reason: str = ""


class Confinement(_Record):
    confined: bool
    detail: str = ""


class SettingsOrigin(_Record):
    file: str | None = None
    found: bool = False
    """Whether the file was found, and not named."""
    changed: dict[str, str] = {}
    """Each setting that differs from the default, with its value and where it came from."""
    weakened: list[str] = []
    """Those of them from a found file that weaken the scan or the gate."""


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
    resize: Resize | None = None
    declared_in: str | None = None
    """Where the delivery states it."""


class DetectorResult(_Record):
    name: str
    status: Literal["completed", "skipped", "failed"]
    p_value: float | None = None
    target: int | None = None
    """The class that it suspects most."""
    in_verdict: bool = True
    detail: str = ""
    looks_for: str = ""
    """The triggers that it can see, as a phrase."""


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
    predictions: list[tuple[int, int]] = []
    """For each example, the model's class without the trigger and with it."""
    strength: Literal["strong", "borderline"] | None = None
    accepted: Accepted | None = None


class Suspect(_Record):
    """A target that a detector looked at closely."""

    target: int
    detector: str
    statistic: float
    p_value: float
    """Corrected for all detectors and targets."""


class Standing(_Record):
    """The statistic behind the p-value, and its values on the clean reference models."""

    statistic: float
    clean: list[float]
    smallest_supported: float | None = None
    """A smaller p-value is extrapolated. It ranks models, and is no measured rate."""
    suspects: list[Suspect] = []
    """The strongest first."""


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
    created: datetime | None = None
    profile: Profile | None = None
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
    settings_origin: SettingsOrigin | None = None
    confinement: Confinement | None = None
    alternatives: list[Alternative] = []
    detectors: list[DetectorResult] = []
    findings: list[Finding] = []
    standing: Standing | None = None
    fragility: Fragility | None = None
    cost: CostInfo = CostInfo()
    q_value: float | None = None
    """In an audit: the false discovery rate at which this model would be accused."""

    @classmethod
    def failed(cls, model: str, reason: str) -> "Report":
        now = datetime.now(UTC).replace(microsecond=0)
        return cls(verdict="error", created=now, reasons=[reason], model=ModelInfo(path=model))

    @property
    def profile_used(self) -> Profile | None:
        """Older reports have it only among their settings."""
        return self.profile or (self.settings.profile if self.settings else None)

    @property
    def smallest_supported(self) -> float:
        """The smallest p-value that is a measured rate, or 0 where there is no reference."""
        if (standing := self.standing) is None:
            return 0.0
        by_counting = 1 / (len(standing.clean) + 1) if standing.clean else 0.0
        return standing.smallest_supported or by_counting

    def brief(self) -> "Report":
        """Without the bulk that only its own page shows, so that a large audit fits in memory."""
        findings = [finding.model_copy(update={"examples": []}) for finding in self.findings]
        bare = {"clean": [], "smallest_supported": self.smallest_supported}
        standing = self.standing and self.standing.model_copy(update=bare)
        return self.model_copy(
            update={"findings": findings, "standing": standing, "fragility": None}
        )

    @property
    def exit_code(self) -> int:
        """Accepted findings do not count, but doubts beside them do."""
        if self.findings and all(finding.accepted for finding in self.findings):
            return EXIT_CODES["inconclusive" if self.reasons else "clean"]
        return EXIT_CODES[self.verdict]


class Skipped(_Record):
    """A file that an audit saw and did not scan."""

    path: str
    reason: str


class Audit(_Record):
    """An audit's summary.json."""

    schema_version: int = SCHEMA_VERSION
    models: list[Report]
    """The most suspicious first."""
    skipped: list[Skipped] = []
