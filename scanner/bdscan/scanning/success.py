"""Measure a finding's success on the untouched file, on images that no search saw."""

import numpy as np

from bdscan.graph.untouched import Untouched
from bdscan.report.model import Finding, SourceResult
from bdscan.scanning.model_under_test import ModelUnderTest
from bdscan.search.samples import Samples
from bdscan.support.arrays import Floats, Ints

# A trigger has failed if it works on less than half, and has lost more than chance explains.
_WORKS, _LOSS = 0.5, 0.25
# Images for all findings, so that the proof stays within 3% of a scan.
_IMAGES, _IMAGES_IF_LARGE, _FEWEST = 320, 160, 4


def has_picture(finding: Finding) -> bool:
    return finding.trigger is not None and finding.trigger.kind != "inner"


def stamped(finding: Finding, x: Floats) -> Floats:
    """NCHW images with the trigger, as 8-bit pictures."""
    assert finding.trigger is not None
    pixels = finding.trigger.apply(x.transpose(0, 2, 3, 1)).transpose(0, 3, 1, 2)
    return np.ascontiguousarray(np.rint(pixels * 255) / 255, np.float32)


def held_out(samples: Samples, source: int) -> Ints:
    """A class that was no source has no unused part, and no search saw any of its images."""
    if source in samples.unused:
        return samples.unused[source]
    index = np.flatnonzero(samples.logits.argmax(1) == source)
    unseen = np.setdiff1d(index, np.concatenate([index[:0], *samples.search.values()]))
    return unseen if len(unseen) else index


def _failed(before: float, after: float) -> bool:
    return after < _WORKS and before - after > _LOSS


def _chosen(finding: Finding, samples: Samples, findings: int) -> tuple[Ints, Ints]:
    """The images, and the source of each."""
    most = _IMAGES_IF_LARGE if samples.heavy else _IMAGES
    if samples.pooled and not finding.nodes:
        # Its sources are only the classes that it moved. Its success is over the whole pools.
        pools = [
            i for i in samples.unused.values() if np.isin(samples.labels[i], finding.sources).any()
        ]
        index = np.concatenate(pools or list(samples.unused.values()))
        index = index[samples.labels[index] != finding.target]
        return index, samples.labels[index]
    share = max(_FEWEST, most // (findings * len(finding.sources)))
    parts = [held_out(samples, source)[:share] for source in finding.sources]
    return np.concatenate(parts), np.repeat(finding.sources, [len(part) for part in parts])


def measured(
    finding: Finding, subject: ModelUnderTest, file: Untouched, findings: int
) -> Finding | None:
    """One of so many `findings`, or None if its trigger does not work on the file."""
    if not has_picture(finding):
        return finding
    samples = subject.samples
    index, sources = _chosen(finding, samples, findings)
    winners = [
        file.winners(stamped(finding, samples.fetch(index[part])), subject.network.classes)
        for part in samples.chunks(len(index), 1)
    ]
    hits, before = np.concatenate(winners) == finding.target, finding.by_source
    kept = []
    for old in before:
        if (own := hits[sources == old.source]).size and not _failed(old.success_rate, own.mean()):
            kept.append(SourceResult(source=old.source, success_rate=own.mean(), images=own.size))
    listed = [result.source for result in kept]
    whole = samples.pooled and not finding.nodes
    rate = float((hits if whole else hits[np.isin(sources, listed)]).mean()) if kept else 0.0
    if not kept or (whole and _failed(finding.success_rate, rate)):
        return None
    return finding.model_copy(update={"sources": listed, "success_rate": rate, "by_source": kept})
