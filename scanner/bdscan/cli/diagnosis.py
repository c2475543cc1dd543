"""What works in this installation. It must run where onnxruntime does not even import."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Literal

from bdscan.errors import first_line
from bdscan.models import child
from bdscan.settings import Settings
from bdscan.support import confinement, cuda, extras
from bdscan_converters.job import Job

_WHEELS = [f"onnxruntime{end}" for end in ("", "-gpu", "-directml", "-openvino", "-training")]


@dataclass(frozen=True)
class Check:
    name: str
    state: Literal["ok", "absent", "clash", "broken"]
    detail: str
    remedy: str = ""


def _installed_wheels() -> dict[str, str]:
    found = {}
    for name in _WHEELS:
        for package in metadata.distributions(name=name):
            found[name] = package.version
    return found


def _runtime() -> Iterator[Check]:
    wheels = _installed_wheels()
    reinstall = cuda.reinstall(wheels)
    listed = ", ".join(f"{name} {version}" for name, version in wheels.items())
    if len(wheels) > 1:
        yield Check("wheels", "clash", f"{listed} overwrite each other's files", reinstall)
    try:
        from bdscan.support import runtime

        runtime.try_device("cpu")
    except Exception as error:
        yield Check("cpu", "broken", f"onnxruntime does not run: {first_line(error)}", reinstall)
        return
    yield Check("cpu", "ok", f"{listed}, {runtime.usable_cores()} cores")
    if (trouble := runtime.cuda_trouble("cuda:0")) is None:
        advice = f"`bdscan gpu-check` tests it. If only scans miss it, set {confinement.SWITCH}=1."
        yield Check("cuda", "ok", "a session ran on cuda:0", advice)
    else:
        yield Check("cuda", "absent", trouble, runtime.cuda_remedy(trouble))


def _confinement() -> Check:
    confined, detail = confinement.status()
    if confined:
        return Check("confinement", "ok", detail)
    advice = "Scan models that you do not trust in a container or a virtual machine."
    return Check("confinement", "absent", detail, advice)


def _converters(settings: Settings) -> Iterator[Check]:
    with tempfile.TemporaryDirectory() as folder:
        installed = child.run(Job("inventory"), "torch", settings, Path(folder))
    for extra, packages in extras.PACKAGES.items():
        if missing := [name for name in packages if name not in installed]:
            yield Check(extra, "absent", f"needs {', '.join(missing)}", extras.command(extra))
        else:
            yield Check(extra, "ok", ", ".join(f"{name} {installed[name]}" for name in packages))


def diagnose(settings: Settings) -> list[Check]:
    return [*_runtime(), _confinement(), *_converters(settings)]
