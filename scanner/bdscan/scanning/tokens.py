"""Bring a text classifier and its token arrays together."""

import numpy as np
import onnx_ir as ir

from bdscan.engines import check
from bdscan.engines.base import Cost
from bdscan.engines.choose import Choice
from bdscan.engines.ort import OrtEngine
from bdscan.graph.embedding import behind_embedding
from bdscan.images.arrays import Arrays
from bdscan.images.matching import Matcher, Method
from bdscan.models.resolve import Resolved
from bdscan.scanning.model_under_test import (
    ModelUnderTest,
    chosen_classes,
    sharpening,
    sort_samples,
)
from bdscan.settings import Settings

_PER_CLASS = 80


def take_tokens(
    resolved: Resolved,
    opened: ir.Model,
    tokens: Arrays,
    given_names: dict[int, str],
    settings: Settings,
    device: str,
    cost: Cost,
) -> ModelUnderTest:
    rows, first = np.unique(tokens.x.astype(np.int64), axis=0, return_index=True)
    group_names, groups = np.unique(np.array(tokens.labels)[first], return_inverse=True)
    order = np.random.default_rng(settings.seed).permutation(len(rows))
    labelled = group_names.tolist() != [""]
    most = (settings.images_per_class or _PER_CLASS) * (1 if labelled else 10)
    kept = np.concatenate([order[groups[order] == g][:most] for g in range(len(group_names))])
    network, vocabulary = behind_embedding(opened, rows[kept])
    pool = vocabulary[rows[kept]]

    logits = OrtEngine(network, device, settings.threads, cost).logits(pool)
    labels, scale = logits.argmax(1), sharpening(logits)
    matched_by: Method = "unlabelled"
    if labelled:
        matcher = Matcher(group_names.tolist(), network.classes, given_names)
        matching = matcher.match(groups[kept], labels)
        matched_by, labels = matching.method, matching.outputs[groups[kept]]
    known = tokens.names | given_names
    names = [known.get(number, str(number)) for number in range(network.classes)]
    engine = OrtEngine(network.scaled(scale), device, settings.threads, cost, bounded=False)
    choice = Choice(engine, fault=check.fault(engine, pool[:: -(-len(pool) // 8)]))
    samples = sort_samples(pool, logits, labels, scale, chosen_classes(settings.classes, names))
    duplicates = len(tokens.x) - len(rows)
    return ModelUnderTest(
        resolved, network, choice, samples, names, matched_by, 0, duplicates, vocabulary=vocabulary
    )
