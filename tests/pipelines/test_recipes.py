"""The commands inside the Action, the GitLab job and the Dockerfile. Each installs bdscan anew."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.conftest import SAMPLES

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.skipif(
    not os.environ.get("TESTS_MAY_INSTALL"), reason="it downloads packages; set TESTS_MAY_INSTALL=1"
)


def shell(script, folder, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path} | {k: str(v) for k, v in variables.items()}
    return subprocess.run(["bash", "-eo", "pipefail", "-c", script], cwd=folder, env=environment)


def test_the_action(planted, tmp_path):
    _, install, scan = yaml.safe_load((ROOT / "action.yml").read_text())["runs"]["steps"]
    model = shutil.copy(planted.backdoored, tmp_path / "a $(touch hit) b.onnx")
    given = {"PYTHON": sys.executable, "EXTRAS": "", "MODEL": model, "IMAGES": planted.images}
    given |= {"PROFILE": "quick", "FAIL_ON": ""}
    assert given.keys() == install["env"].keys() | scan["env"].keys()
    given |= {"RUNNER_TEMP": tmp_path, "GITHUB_ACTION_PATH": ROOT}
    given |= {"GITHUB_OUTPUT": "outputs", "GITHUB_STEP_SUMMARY": "summary"}
    assert [shell(s["run"], tmp_path, **given).returncode for s in (install, scan)] == [0, 1]
    assert (tmp_path / "outputs").read_text() == "verdict=backdoored\n"
    assert "BACKDOORED" in (tmp_path / "summary").read_text()
    assert not (tmp_path / "hit").exists()


def test_the_gitlab_job(planted, tmp_path):
    job = yaml.safe_load((ROOT / "deploy/gitlab.yml").read_text())["bdscan"]
    given = {"SOURCE": ROOT, "MODEL": planted.clean, "IMAGES": planted.images}
    assert shell("\n".join(job["script"]), tmp_path, **given).returncode == 0
    for name in (*job["artifacts"]["paths"], job["artifacts"]["reports"]["junit"]):
        assert (tmp_path / name).stat().st_size


def test_the_dockerfile_with_a_folder_for_its_root(tmp_path):
    text = (ROOT / "Dockerfile").read_text()
    text = text.replace("/src", f"{tmp_path}/src").replace("/opt", f"{tmp_path}/opt")
    (tmp_path / "src").mkdir()
    for word, _, rest in (line.partition(" ") for line in text.splitlines()):
        if word in ("COPY", "RUN"):
            assert shell("cp -r " * (word == "COPY") + rest, ROOT, EXTRAS="").returncode == 0
        elif word == "ENTRYPOINT":
            command = [*json.loads(rest), "check", SAMPLES / "backdoored.onnx"]
    assert (
        subprocess.run([*command, "--images", SAMPLES / "images.npz"], cwd=tmp_path).returncode == 1
    )
