"""A collection of pictures that are decoded only when they are drawn."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from PIL import Image

from bdscan.errors import ScanError
from bdscan.images.decode import FORMATS, Framing, fit_picture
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


@dataclass(frozen=True)
class Source:
    path: Path
    groups: dict[str, Sequence[Opener]]
    """Pictures by folder or label. Unlabelled ones are the single group ''."""
    class_names: dict[int, str] = field(default_factory=dict)

    @property
    def labelled(self) -> bool:
        return list(self.groups) != [""]

    def _nothing_readable(self) -> ScanError:
        return ScanError(
            f"{self.path} holds no readable image. Use {', '.join(FORMATS)} files of at most"
            f" {limits.PICTURE_PIXELS // 10**6} megapixels."
        )

    def first(self) -> Image.Image:
        for openers in self.groups.values():
            for picture in _opened(openers):
                if picture is not None:
                    return picture
        raise self._nothing_readable()

    def draw(
        self, shape: tuple[int, int, int], per_group: int, seed: int, framing: Framing = Framing()
    ) -> Drawn:
        """Up to `per_group` different pictures of each group, at random."""
        rng = np.random.default_rng(seed)
        pixels: list[Bytes] = []
        groups: list[int] = []
        seen: set[bytes] = set()
        unreadable = duplicates = 0
        for number, openers in enumerate(self.groups.values()):
            enough = len(pixels) + per_group
            for picture in _opened([openers[i] for i in rng.permutation(len(openers))]):
                if picture is None:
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
                if len(pixels) == enough:
                    break
        if not pixels:
            raise self._nothing_readable()
        # Stored as engines take them, and moved one by one, so that they are never held twice.
        pool = np.empty((len(pixels), *shape), np.uint8).transpose(0, 2, 3, 1)
        while pixels:
            array = pixels.pop()
            pool[len(pixels)] = array
        return Drawn(pool, np.array(groups), unreadable, duplicates)


def _opened(openers: Sequence[Opener]) -> Iterator[Image.Image | None]:
    for opener in openers:
        try:
            yield opener()
        except Exception:  # decoders raise many kinds on damaged files
            yield None
