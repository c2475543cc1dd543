"""A collection of pictures that are decoded only when they are drawn."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from PIL import Image

from bdscan.errors import ScanError
from bdscan.images.decode import FORMATS, fit_picture
from bdscan.images.framing import CROPPED, Framing
from bdscan.support import limits
from bdscan.support.arrays import Bytes, Ints

Opener = Callable[[], Image.Image]


@dataclass(frozen=True)
class Drawn:
    """The images of one scan. `groups` indexes `Source.groups`."""

    pixels: Bytes
    groups: Ints
    unreadable: int
    duplicates: int
    framing: Framing
    openers: Sequence[Opener]
    misshapen: float
    """The share of the pictures whose proportions are not the model's."""

    def framed(self, framing: Framing, index: Ints) -> Bytes:
        """Some of the same pictures under any framing."""
        pixels = self.pixels[index]
        if framing != self.framing:
            height, width, channels = pixels.shape[1:]
            for row, number in enumerate(index):
                pixels[row] = fit_picture(
                    self.openers[number](), (channels, height, width), framing
                )
        return pixels

    def all_framed(self, framing: Framing) -> Bytes:
        same = framing == self.framing
        return self.pixels if same else self.framed(framing, np.arange(len(self.pixels)))


@dataclass(frozen=True)
class Source:
    path: Path | str
    groups: dict[str, Sequence[Opener]]
    """Pictures by folder or label. Unlabelled ones are the single group ''."""
    class_names: dict[int, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def labelled(self) -> bool:
        return list(self.groups) != [""]

    def _nothing_readable(self) -> ScanError:
        return ScanError(
            f"There is no readable image in {self.path}. Use {', '.join(FORMATS)} files of at most"
            f" {limits.PICTURE_PIXELS // 10**6} megapixels."
        )

    def first(self) -> Image.Image:
        for openers in self.groups.values():
            for opener in openers:
                if (picture := _opened(opener)) is not None:
                    return picture
        raise self._nothing_readable()

    def draw(
        self, shape: tuple[int, int, int], per_group: int, seed: int, framing: Framing = CROPPED
    ) -> Drawn:
        """Up to `per_group` different pictures of each group, at random."""
        rng = np.random.default_rng(seed)
        pixels: list[Bytes] = []
        groups: list[int] = []
        seen: set[bytes] = set()
        kept: list[Opener] = []
        unreadable = duplicates = misshapen = 0
        for number, openers in enumerate(self.groups.values()):
            enough = len(pixels) + per_group
            for opener in (openers[i] for i in rng.permutation(len(openers))):
                if (picture := _opened(opener)) is None:
                    unreadable += 1
                    continue
                array = fit_picture(picture, shape, framing)
                digest = hashlib.sha256(array.tobytes()).digest()
                if digest in seen:
                    duplicates += 1
                    continue
                seen.add(digest)
                pixels.append(array)
                groups.append(number)
                kept.append(opener)
                misshapen += _other_proportions(picture, shape)
                if len(pixels) == enough:
                    break
        if not pixels:
            raise self._nothing_readable()
        # Stored as engines take them, and moved one by one, so that they are never held twice.
        pool = np.empty((len(pixels), *shape), np.uint8).transpose(0, 2, 3, 1)
        while pixels:
            array = pixels.pop()
            pool[len(pixels)] = array
        return Drawn(
            pool, np.array(groups), unreadable, duplicates, framing, kept, misshapen / len(kept)
        )


def grouped(pictures: Sequence[Opener], labels: Sequence[str]) -> dict[str, Sequence[Opener]]:
    """Pictures whose label is empty are left out, unless all are."""
    groups: dict[str, list[Opener]] = {label: [] for label in sorted(set(labels))}
    for picture, label in zip(pictures, labels, strict=True):
        groups[label].append(picture)
    return {label: own for label, own in groups.items() if label or len(groups) == 1}


def _other_proportions(picture: Image.Image, shape: tuple[int, int, int]) -> bool:
    return not 0.95 < picture.width * shape[1] / (picture.height * shape[2]) < 1.05


def _opened(opener: Opener) -> Image.Image | None:
    try:
        return opener()
    except Exception:  # decoders raise many kinds on damaged files
        return None
