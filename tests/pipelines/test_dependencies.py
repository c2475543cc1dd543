"""What pyproject.toml asks for, on each platform, and the lock file beside it."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
WANTED = [
    Requirement(line)
    for lines in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values())
    for line in lines
]


@pytest.mark.parametrize(
    ("system", "machine", "wheel"),
    [
        ("linux", "x86_64", "onnxruntime-gpu"),
        ("win32", "AMD64", "onnxruntime-gpu"),
        ("linux", "aarch64", "onnxruntime"),
        ("win32", "ARM64", "onnxruntime"),
        ("darwin", "arm64", "onnxruntime"),
    ],
)
def test_no_extra_brings_a_second_wheel_of_onnxruntime(system, machine, wheel):
    platform = {"sys_platform": system, "platform_machine": machine}
    names = {item.name for item in WANTED if not item.marker or item.marker.evaluate(platform)}
    assert {name for name in names if name.startswith("onnxruntime")} == {wheel}


def test_the_lock_file_fits_the_project_and_names_no_host():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    assert not any("://" in line or line.startswith("-") for line in lines)
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    for item in (item for item in WANTED if item.name != "bdscan"):
        own = [pin for pin in pins if pin.name == canonicalize_name(item.name)]
        versions = [specifier.version for pin in own for specifier in pin.specifier]
        assert versions, f"{item.name} is not locked: run `make lock`"
        assert all(item.specifier.contains(v, prereleases=True) for v in versions), item
