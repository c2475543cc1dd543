"""JAX and Flax. A checkpoint holds weights only, so `--arch module:factory` gives the model."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import linen, nnx, serialization
from jax2onnx import to_onnx

from bdscan_converters.job import Converted, Job, Refusal, first_that_runs, probes


def _weights(path: Path) -> Any:
    if path.is_file():
        return serialization.msgpack_restore(path.read_bytes())
    import orbax.checkpoint

    return orbax.checkpoint.StandardCheckpointer().restore(path)


def _values(tree: Any) -> Any:
    """Orbax keeps each variable of an NNX state under the key `value`."""
    if not isinstance(tree, dict):
        return tree
    return tree["value"] if set(tree) == {"value"} else {k: _values(v) for k, v in tree.items()}


def _function(model: Any, weights: Any) -> Callable[[Any], Any]:
    if isinstance(model, nnx.Module):
        state = nnx.state(model)
        nnx.replace_by_pure_dict(state, _values(weights))
        nnx.update(model, state)
        model.eval()
        return lambda x: model(x)
    if isinstance(model, linen.Module):
        # A train state also holds its step and its optimiser.
        variables = {key: weights[key] for key in ("params", "batch_stats") if key in weights}
        return lambda x: model.apply(variables or {"params": weights}, x)
    return lambda x: model(weights, x)


def run(job: Job) -> Converted:
    if not job.arch:
        raise Refusal(
            "The checkpoint holds weights but no architecture. Name it with --arch module:factory,"
            " where the factory returns a Flax module or a function of weights and images."
        )
    weights = jax.tree.map(jax.numpy.asarray, _weights(Path(job.path)))
    function = _function(job.factory(), weights)
    shape = first_that_runs(job.shapes(channels_first=False), function)
    x = probes(shape)
    outputs = [np.asarray(y) for y in jax.tree.leaves(function(x))]
    return Converted(to_onnx(function, [("B", *shape)]).SerializeToString(), x, outputs)
