"""Do a job and leave the answer in a folder: answer.json, model.onnx and probes.npz."""

from __future__ import annotations

import importlib
import json
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from bdscan_converters.job import Converted, Job, Refusal, first_line


def store(converted: Converted, folder: Path) -> dict[str, Any]:
    (folder / "model.onnx").write_bytes(converted.onnx)
    np.savez(folder / "probes.npz", converted.inputs, *converted.outputs)
    return {"rounds": converted.rounds, "declared": converted.declared}


def answer(job: Job, folder: Path) -> None:
    try:
        result = importlib.import_module(f"bdscan_converters.{job.converter}").run(job)
        result = store(result, folder) if isinstance(result, Converted) else result
    except Refusal as error:
        result = {"refusal": str(error)}
    except Exception as error:
        traceback.print_exc()
        missing = isinstance(error, ModuleNotFoundError) and error.name
        result = {"missing": missing} if missing else {"failure": first_line(error)}
    (folder / "answer.json").write_text(json.dumps(result), encoding="utf-8")
