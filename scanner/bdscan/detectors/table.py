"""Every detector, in the order in which they run."""

from typing import Any

from bdscan.detectors.base import Detector
from bdscan.detectors.blend import BlendDetector
from bdscan.detectors.graph import GraphDetector
from bdscan.detectors.inner import InnerDetector
from bdscan.detectors.mix import MixDetector
from bdscan.detectors.pair_warp import PairWarpDetector
from bdscan.detectors.pairwise import PairwiseDetector
from bdscan.detectors.paper import PaperDetector
from bdscan.detectors.patch import PatchDetector
from bdscan.detectors.picture import PictureDetector
from bdscan.detectors.rivals import RivalDetector
from bdscan.detectors.sticker import StickerDetector
from bdscan.detectors.sweep import SweepDetector
from bdscan.detectors.tone import ToneDetector
from bdscan.detectors.warp import WarpDetector
from bdscan.detectors.wave import WaveDetector
from bdscan.detectors.window import WindowDetector

DETECTORS: list[Detector[Any]] = [
    GraphDetector(),
    StickerDetector(),
    PatchDetector(),
    WindowDetector(),
    PairwiseDetector(),
    PictureDetector(),
    BlendDetector(),
    WaveDetector(),
    ToneDetector(),
    WarpDetector(),
    PairWarpDetector(),
    MixDetector(),
    SweepDetector(),
    InnerDetector(),
    PaperDetector(),
    RivalDetector("neural-cleanse", "small masks that work from all classes"),
    RivalDetector("tabor", "small, compact masks that work from all classes", tabor=True),
]


def named(name: str) -> Detector[Any]:
    return next(detector for detector in DETECTORS if detector.name == name)
