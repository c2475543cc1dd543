"""Do a job, and leave in a folder answer.json, and each model with its probes under its hash."""

from __future__ import annotations

import hashlib
import importlib
import json
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bdscan_converters.job import (
    MOST_MODELS,
    NOT_CHOSEN,
    Choices,
    Converted,
    Job,
    Refusal,
    RuledOut,
    first_line,
)


def store(converted: Converted, folder: Path) -> dict[str, Any]:
    digest = hashlib.sha256(converted.onnx).hexdigest()
    (folder / f"{digest}.onnx").write_bytes(converted.onnx)
    np.savez(folder / f"{digest}.npz", converted.inputs, *converted.outputs)
    fields = ("rounds", "declared", "notes", "doubts", "processor")
    return {"digest": digest, **{name: getattr(converted, name) for name in fields}}


def _left(reason: str, *, could_be_served: bool) -> dict[str, Any]:
    return {"reason": reason, "could_be_served": could_be_served}


def _attempt(convert: Callable[[], Converted], folder: Path) -> dict[str, Any]:
    try:
        return store(convert(), folder)
    except Refusal as error:
        return _left(str(error), could_be_served=not isinstance(error, RuledOut))
    except Exception as error:
        traceback.print_exc()
        reason = f"It cannot be converted ({first_line(error)}). Ask for it as ONNX."
        return _left(reason, could_be_served=True)


def _each(choices: Choices, job: Job, folder: Path) -> list[dict[str, Any]]:
    chosen = [name for name in choices.models if job.weights in (None, name)]
    if len(chosen) > MOST_MODELS:
        raise Refusal(
            f"The file holds {len(chosen)} sets of weights. Name one, as in --weights {chosen[0]}."
        )
    answers = []
    for name, convert in choices.models.items():
        if name not in chosen:
            result = _left(NOT_CHOSEN, could_be_served=False)
        elif len(chosen) == 1:
            result = store(convert(), folder)
        else:
            result = _attempt(convert, folder)
        answers.append({"weights": name or None, **result})
    return answers


def answer(job: Job, folder: Path) -> None:
    try:
        result = importlib.import_module(f"bdscan_converters.{job.converter}").run(job)
        if isinstance(result, Converted):
            only = result
            result = Choices({"": lambda: only})
        if isinstance(result, Choices):
            result = {"models": _each(result, job, folder)}
    except RuledOut as error:
        result = {"models": [{"weights": None, **_left(str(error), could_be_served=False)}]}
    except Refusal as error:
        result = {"refusal": str(error)}
    except Exception as error:
        traceback.print_exc()
        missing = isinstance(error, ModuleNotFoundError) and error.name
        result = {"missing": missing} if missing else {"failure": first_line(error)}
    (folder / "answer.json").write_text(json.dumps(result), encoding="utf-8")
