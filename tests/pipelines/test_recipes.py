"""The commands inside the Action, the GitLab job and the Dockerfile."""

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
_, INSTALL, SCAN = yaml.safe_load((ROOT / "action.yml").read_text())["runs"]["steps"]
JOB = yaml.safe_load((ROOT / "deploy/gitlab.yml").read_text())["bdscan"]
installs = pytest.mark.skipif(
    not os.environ.get("TESTS_MAY_INSTALL"), reason="it downloads packages; set TESTS_MAY_INSTALL=1"
)


def shell(script, folder, **variables):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path} | {k: str(v) for k, v in variables.items()}
    return subprocess.run(["bash", "-eo", "pipefail", "-c", script], cwd=folder, env=environment)


def run_the_action(steps, folder, **inputs):
    given = dict.fromkeys(INSTALL["env"] | SCAN["env"], "") | {"PROFILE": "quick"}
    assert inputs.keys() <= given.keys()
    given |= inputs | {"RUNNER_TEMP": folder, "GITHUB_ACTION_PATH": ROOT}
    given |= {"GITHUB_OUTPUT": "outputs", "GITHUB_STEP_SUMMARY": "summary"}
    return [shell(step["run"], folder, **given).returncode for step in steps]


@installs
def test_the_action(planted, tmp_path):
    model = shutil.copy(planted.backdoored, tmp_path / "a $(touch hit) b.onnx")
    inputs = {"PYTHON": sys.executable, "MODEL": model, "IMAGES": planted.images}
    assert run_the_action([INSTALL, SCAN], tmp_path, **inputs) == [0, 1]
    assert (tmp_path / "outputs").read_text() == "verdict=backdoored\n"
    assert "BACKDOORED" in (tmp_path / "summary").read_text()
    assert not (tmp_path / "hit").exists()


@pytest.mark.parametrize(("no_config", "code"), [("false", 0), ("true", 1)])
def test_the_action_with_the_layout_of_windows_and_a_found_file(planted, tmp_path, no_config, code):
    (scripts := tmp_path / "bdscan" / "Scripts").mkdir(parents=True)
    for name, arguments in {"python": "", "bdscan": "-m bdscan"}.items():
        (scripts / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" {arguments} "$@"\n')
        (scripts / name).chmod(0o755)
    (tmp_path / "bdscan.toml").write_text('fail-on = "never"')
    inputs = {"MODEL": planted.backdoored, "IMAGES": planted.images, "NO_CONFIG": no_config}
    assert run_the_action([SCAN], tmp_path, **inputs) == [code]
    assert ("weakened" in (tmp_path / "summary").read_text()) == (code == 0)


@installs
def test_the_gitlab_job_takes_a_folder_called_bdscan_for_a_folder(planted, tmp_path):
    (tmp_path / "bdscan").symlink_to(ROOT)
    (tmp_path / "bdscan.toml").write_text("it is not read")
    given = {"SOURCE": "bdscan", "MODEL": planted.clean, "IMAGES": planted.images}
    given |= {"NO_CONFIG": "true", "TMPDIR": tmp_path}
    assert shell("\n".join(JOB["script"]), tmp_path, **given).returncode == 0
    for name in (*JOB["artifacts"]["paths"], JOB["artifacts"]["reports"]["junit"]):
        assert (tmp_path / name).stat().st_size


@pytest.mark.parametrize(
    ("source", "wanted"),
    [("bdscan", None), ("", None), ("git+file:///x@v1", "bdscan[torch] @ git+file:///x@v1")],
)
def test_the_gitlab_job_never_asks_an_index_for_bdscan(tmp_path, source, wanted):
    script = JOB["script"][0] + 'printf %s "$wanted" > wanted'
    assert shell(script, tmp_path, SOURCE=source, EXTRAS="torch").returncode == (0 if wanted else 2)
    assert [file.read_text() for file in tmp_path.iterdir()] == [wanted] * bool(wanted)


@installs
def test_the_dockerfile_with_a_folder_for_its_root(tmp_path):
    text = (ROOT / "Dockerfile").read_text()
    text = text.replace("/src", f"{tmp_path}/src").replace("/opt", f"{tmp_path}/opt")
    (tmp_path / "src").mkdir()
    for word, _, rest in (line.partition(" ") for line in text.splitlines()):
        if word in ("COPY", "RUN"):
            assert shell("cp -r " * (word == "COPY") + rest, ROOT, EXTRAS="").returncode == 0
        elif word == "ENTRYPOINT":
            command = [
                *json.loads(rest),
                "check",
                SAMPLES / "backdoored.onnx",
                "--profile",
                "quick",
            ]
    assert (
        subprocess.run([*command, "--images", SAMPLES / "images.npz"], cwd=tmp_path).returncode == 1
    )
