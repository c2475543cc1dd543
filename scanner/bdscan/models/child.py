"""Run one job of `bdscan_converters` in a confined process of its own, under a time limit."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import bdscan_converters
from bdscan.errors import ScanError
from bdscan.settings import Settings
from bdscan.support import confinement
from bdscan.support.extras import how_to_install
from bdscan_converters.job import Job

HOME = Path(bdscan_converters.__file__).parent
_QUIET = {
    "CUDA_VISIBLE_DEVICES": "-1",
    "JAX_PLATFORMS": "cpu",
    "KERAS_BACKEND": "tensorflow",
    "TF_CPP_MIN_LOG_LEVEL": "3",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "ORT_DISABLE_TELEMETRY": "1",
}


def python(settings: Settings) -> str:
    if settings.converter_python is None:
        return sys.executable
    given = settings.converter_python
    for option in (given, given / "bin" / "python", given / "Scripts" / "python.exe"):
        if found := shutil.which(option):
            return str(Path(found).absolute())  # resolving its link would leave the environment
    raise ScanError(f"--converter-python {given} is no Python. Name an environment or its python.")


def run(
    job: Job, extra: str, settings: Settings, folder: Path, reads: Sequence[Path] = ()
) -> dict[str, Any]:
    """The converter's answer. It may read `reads`, and works and leaves its files in `folder`."""
    job = replace(job, seconds=settings.convert_timeout, code_folder=str(Path.cwd()))
    (folder / "job.json").write_text(json.dumps(asdict(job)), encoding="utf-8")
    command, offline = [python(settings), str(HOME / "__main__.py"), str(folder)], {}
    if job.converter != "download":
        imports = job.needs_own_code or (job.trust_code and job.kind in ("torch", "pickle"))
        allowed = [HOME, *reads, *([Path.cwd()] if imports else [])]
        command, offline = confinement.wrapped(command, allowed, folder), {"HF_HUB_OFFLINE": "1"}
    log = sys.__stderr__ if os.environ.get("BDSCAN_DEBUG") else subprocess.DEVNULL
    try:
        status = subprocess.run(
            command,
            cwd=folder,
            env={**os.environ, **_QUIET, **offline},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            timeout=job.seconds,
        ).returncode
    except subprocess.TimeoutExpired as error:
        raise ScanError(
            f"Converting {job.path} took more than {job.seconds:g} s. Raise --convert-timeout, or"
            " ask for the model as ONNX."
        ) from error
    # This process may read more than the converter could.
    if any(item.is_symlink() or item.is_fifo() for item in folder.iterdir()):
        raise ScanError(f"Converting {job.path} left a link or a pipe behind. Do not use it.")
    answer: dict[str, Any] = {"failure": f"the converter ended with status {status}"}
    if (folder / "answer.json").exists():
        answer = json.loads((folder / "answer.json").read_text(encoding="utf-8"))
    if "refusal" in answer:
        raise ScanError(answer["refusal"])
    if "missing" in answer:
        step = how_to_install(extra) if extra else "Leave out --converter-python."
        raise ScanError(f"Converting {job.path} needs the module {answer['missing']}. {step}")
    if "failure" in answer:
        raise ScanError(
            f"Cannot convert {job.path} ({answer['failure']}). Ask for the model as ONNX;"
            " BDSCAN_DEBUG=1 shows the converter's log."
        )
    return answer
