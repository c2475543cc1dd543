"""A conversion counts only if onnxruntime gives the source framework's outputs."""

from pathlib import Path
from typing import Any

import numpy as np
import onnx_ir as ir

from bdscan.errors import ScanError, first_line
from bdscan.graph.image_input import declared_shape
from bdscan.graph.load import load
from bdscan.graph.trace import run
from bdscan.support.arrays import Floats

# As shares of an image's largest output. Two int8 runtimes round differently in every layer, so
# there only the median image must agree.
_FLOAT_ERROR, _ROUNDING_ERROR = 5e-3, 0.1


def _error(ours: Floats, theirs: Floats, *, rounds: bool) -> float:
    if ours.size != theirs.size:
        return np.inf
    ours, theirs = (a.reshape(len(theirs), -1).astype(float) for a in (ours, theirs))
    sound = np.isfinite(theirs).all(1)
    gaps = np.abs(ours - theirs).max(1) / np.maximum(np.abs(theirs).max(1), 1e-2)
    errors = np.nan_to_num(gaps[sound], nan=np.inf)
    return float((np.median if rounds else np.max)(errors)) if sound.any() else np.inf


def verified(folder: Path, answer: dict[str, Any], name: str) -> ir.Model:
    """The model that a converter left in `folder`."""
    with np.load(folder / f"{answer['digest']}.npz", allow_pickle=False) as stored:
        x, *expected = stored.values()
    try:
        model = load(folder / f"{answer['digest']}.onnx")
        batch = declared_shape(model.graph.inputs[0])[0] or len(x)
        runs = run(model, np.split(x, len(x) // batch))
        outputs = [np.concatenate(parts) for parts in zip(*runs, strict=True)]
    except Exception as error:
        raise ScanError(
            f"The conversion of {name} does not run ({first_line(error.__cause__ or error)}). Ask"
            " for the model as ONNX."
        ) from error
    rounds = answer["rounds"]
    numbers = [output for output in outputs if output.dtype.kind in "fiu"]
    # Converters do not keep the order of outputs.
    errors = [min(_error(o, theirs, rounds=rounds) for o in numbers) for theirs in expected]
    if max(errors, default=np.inf) > (_ROUNDING_ERROR if rounds else _FLOAT_ERROR):
        raise ScanError(
            f"The conversion of {name} gives other outputs than its own framework, so a scan"
            " would be of another model. Check that it is in inference mode, or ask for it as ONNX."
        )
    return model
