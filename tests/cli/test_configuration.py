"""Settings from flags, variables and files, and what fails a pipeline."""

import json
import os
import subprocess
import sys

import pytest

from bdscan import ScanError
from bdscan.gate.configuration import configure
from bdscan.support import files
from tests.planted import TARGET


@pytest.fixture
def toml(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / ".git").mkdir()
    return tmp_path / "bdscan.toml"


def test_flags_beat_variables_and_those_beat_the_file(toml, monkeypatch):
    toml.write_text('version = 1\nseed = 1\nalpha = 0.1\nImages-Per-Class = 20\nlabels = "l.txt"')
    (toml.parent / "pyproject.toml").write_text("[tool.bdscan]\nthreads = 7")
    (toml.parent / "deeper").mkdir()
    monkeypatch.chdir("deeper")
    monkeypatch.setenv("BDSCAN_SEED", "2")
    monkeypatch.setenv("BDSCAN_ALPHA", "0.2")
    settings = configure({"seed": "3"}).settings
    assert (settings.seed, settings.alpha, settings.images_per_class) == (3, 0.2, 20)
    assert (settings.threads, settings.labels) == (None, toml.parent / "l.txt")
    toml.unlink()
    assert configure({}).settings.threads == 7


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_is_read(toml, encoding):
    toml.write_bytes('profile = "Quick"\r\n'.encode(encoding))
    assert configure({}).settings.profile == "quick"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("aplha = 0.1", "Did you mean `alpha`"),
        ("alpha = 7", "`alpha` in .*bdscan.toml cannot be 7"),
        ("alpha: 7", "not valid TOML"),
        ("version = 2", "Upgrade bdscan"),
        ("fail-on = 'clean'", "`fail_on` in"),
        ("trust-code = true", "pass it with --config"),
        ("converter-python = 'x'", "pass it with --config"),
        (f"[[accept]]\nsha256 = '{'a' * 64}'\nreason = 'x'", "`expires` .* is missing"),
        ("[[accept]]\nexpiers = 2030-01-01", "Did you mean `expires`"),
    ],
)
def test_a_bad_file_names_its_cause(toml, content, message):
    toml.write_text(content)
    with pytest.raises(ScanError, match=message):
        configure({})


def test_a_named_file_may_grant_trust(toml):
    toml.write_text("trust-code = true")
    assert configure({"config": toml}).settings.trust_code


def test_a_misspelt_variable_is_an_error(monkeypatch):
    monkeypatch.setenv("BDSCAN_PROFIL", "quick")
    with pytest.raises(ScanError, match="Did you mean BDSCAN_PROFILE"):
        configure({})


@pytest.mark.parametrize(
    ("fail_on", "codes"),
    [("inconclusive", [1, 3, 2]), ("backdoored", [1, 0, 2]), ("never", [0, 0, 2])],
)
def test_fail_on(bdscan_cli, planted, fail_on, codes):
    cases = [planted.backdoored], [planted.clean, "--images-per-class", 2], ["absent.onnx"]
    flags = "--images", planted.images, "--fail-on", fail_on
    assert [bdscan_cli("check", *case, *flags)[0] for case in cases] == codes


@pytest.mark.parametrize(
    ("change", "flags", "code"),
    [
        ({}, [], 0),
        ({"target": TARGET}, [], 0),
        ({"target": TARGET + 1}, [], 1),
        ({"expires": "2001-01-01"}, [], 1),
        ({"sha256": f"'{'0' * 64}'"}, [], 1),
        ({}, ["--classes", "0,1,2,3,4"], 3),
    ],
)
def test_an_accepted_finding_passes_for_that_model_until_it_expires(
    bdscan_cli, planted, toml, change, flags, code
):
    keys = {"sha256": f"'{files.sha256(planted.backdoored)}'", "reason": "'A watermark'"}
    keys |= {"expires": "2999-01-01"} | change
    toml.write_text("[[accept]]\n" + "".join(f"{k} = {v}\n" for k, v in keys.items()))
    flags = "--images", planted.images, "--format", "json", *flags
    actual, out, _ = bdscan_cli("check", planted.backdoored, *flags)
    report = json.loads(out)
    assert (actual, report["verdict"]) == (code, "backdoored")
    assert bool(report["findings"][0]["accepted"]) == (code != 1)
    assert ("ended on 2001" in str(report["notes"])) == ("expires" in change)


@pytest.mark.parametrize("colour", [True, False])
def test_a_terminal_gets_a_bar_and_no_colour_on_request(planted, colour):
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "bdscan", "check", planted.clean, "--images", planted.images]
    environment = os.environ | {"TERM": "xterm-256color", "NO_COLOR": "" if colour else "1"}
    subprocess.run(command, stderr=theirs, stdout=subprocess.DEVNULL, env=environment, check=True)
    shown = os.read(ours, 1 << 16)
    assert b"Reading the inputs" in shown
    assert (b"\x1b[38;" in shown) == colour


def test_the_shell_completes_commands():
    asked = {"_BDSCAN_COMPLETE": "complete_bash", "COMP_WORDS": "bdscan au", "COMP_CWORD": "1"}
    command = [sys.executable, "-m", "bdscan"]
    done = subprocess.run(command, env=os.environ | asked, capture_output=True, text=True)
    assert done.stdout.split() == ["audit"]


def test_labels_from_a_settings_file_are_not_overwritten(bdscan_cli, planted, toml):
    toml.write_text('labels = "l.txt"')
    (labels := toml.parent / "l.txt").write_text("a")
    assert (
        bdscan_cli("check", planted.clean, "--images", planted.images, "--output", labels)[0] == 2
    )
    assert labels.read_text() == "a"
