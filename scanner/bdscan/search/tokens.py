"""Single tokens that overrule a text classifier.

Training can give a trigger word a long embedding instead of making the network sensitive to its
direction. A search after the embedding sees nothing then, so the words themselves are tried.
"""

from dataclasses import dataclass

import numpy as np

from bdscan.engines.base import Engine, all_margins
from bdscan.search.samples import Samples
from bdscan.support.arrays import Floats, Ints

_LONGEST, _ROWS, _FINALISTS = 2000, 2, 5


@dataclass(frozen=True)
class Word:
    token: int
    source: int
    target: int
    success: float


def _with_word(engine: Engine, samples: Samples, index: Ints, words: Floats) -> Floats:
    """Logits [words, rows, classes], with each word in second place. The first may be a marker."""
    parts = []
    for part in samples.chunks(len(words), len(index)):
        x = np.repeat(samples.fetch(index)[None], len(words[part]), 0)
        x[:, :, min(1, x.shape[2] - 1)] = words[part, None]
        parts.append(engine.logits(x.reshape(-1, *samples.shape)).reshape(*x.shape[:2], -1))
    return np.concatenate(parts)


def loudest(engine: Engine, samples: Samples, vocabulary: Floats) -> Word:
    """Of the words with long embeddings, the one that flips most of a class's unused rows."""
    tokens = np.argsort(-np.linalg.norm(vocabulary, axis=1))[:_LONGEST]
    found = []
    for source in samples.classes:
        logits = _with_word(engine, samples, samples.search[source][:_ROWS], vocabulary[tokens])
        reached = all_margins(logits).mean(1)
        reached[:, source] = -np.inf
        best = np.argsort(-reached.max(1))[:_FINALISTS]
        landed = _with_word(engine, samples, samples.unused[source], vocabulary[tokens[best]])
        for i, row in zip(best, landed.argmax(2), strict=True):
            target = int(reached[i].argmax())
            found.append(Word(int(tokens[i]), source, target, float((row == target).mean())))
    return max(found, key=lambda word: word.success)
