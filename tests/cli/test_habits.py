"""Help, outputs that lose nothing and leave nothing stale, found settings, and the cache."""

import json

import onnx
import pytest

from bdscan import Report, ScanError
from bdscan.cli.output import FORMATS, Destination, deliver
from bdscan.gate.configuration import configure
from bdscan.support import files


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / ".git").mkdir()


def test_help_is_grouped_and_errors_name_the_command(bdscan_cli):
    code, out, _ = bdscan_cli("check", "-h")
    assert code == 0
    assert (
        out.index("  bdscan check model")
        < out.index("--seed")
        < out.index("Variants of")
        < out.index("--naive-null")
    )
    assert "See `bdscan audit --help`" in bdscan_cli("audit", "--colour")[2]
    assert "names no format" in bdscan_cli("check", "m.onnx", "--output", "r.jsno")[2]


@pytest.mark.parametrize("command", ["check", "convert"])
@pytest.mark.parametrize("name", ["weights.json", "config.json"])
def test_no_output_replaces_a_models_companions(bdscan_cli, planted, tmp_path, command, name):
    onnx.save(
        onnx.load(planted.clean), "m.onnx", save_as_external_data=True, location="weights.json"
    )
    (tmp_path / "config.json").write_text("{}")
    before = (tmp_path / name).read_bytes()
    code, _, err = bdscan_cli(command, "m.onnx", "--output", name)
    assert (code, (tmp_path / name).read_bytes()) == (2, before)
    assert "would be overwritten" in err


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("mistake", ["--profle=quick", "--alpha=7", "--format=pdf", "ctrl-c"])
def test_a_failed_run_leaves_no_earlier_report(
    bdscan_cli, planted, tmp_path, monkeypatch, form, mistake
):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("bdscan.scanning.scan.scan", interrupt)
    clean = Report(verdict="clean", model={"path": "earlier.onnx"})
    deliver(clean, [Destination(form, path := tmp_path / "report")])
    flags = [] if mistake == "ctrl-c" else [mistake]
    code, _, err = bdscan_cli("check", planted.clean, "--format", form, "--output", path, *flags)
    assert code == (2 if flags else 130)
    assert not path.exists() or "earlier.onnx" not in path.read_text()
    assert ("Nothing was saved" in err) == (not flags)


def test_a_usage_error_removes_no_input(bdscan_cli, tmp_path):
    deliver(Report.failed("m", "why"), [Destination("json", tmp_path / "r.json")])
    assert bdscan_cli("report", "r.json", "--output", "r.json", "--colour")[0] == 2
    assert (tmp_path / "r.json").exists()


def test_found_settings_are_named_and_can_be_ignored(bdscan_cli, planted, tmp_path):
    (file := tmp_path / "bdscan.toml").write_text("fail-on = 'never'\nthreads = 1\nalpha = 0.05")
    command = "check", planted.backdoored, "--images", planted.images, "--profile", "quick"
    code, out, _ = bdscan_cli(*command, "--format", "json")
    origin = json.loads(out)["settings_origin"]
    assert (code, origin["file"], origin["weakened"]) == (0, str(file), ["fail-on"])
    assert set(origin["changed"]) == {"fail-on", "threads", "profile"}
    assert bdscan_cli(*command, "--no-config")[0] == 1
    assert not configure({"config": file}).origin().weakened


@pytest.mark.parametrize("line", ["arch = 'net:build'", "converter-python = 'x'", "trust-code = 1"])
def test_code_from_found_settings_needs_trust(tmp_path, line):
    (file := tmp_path / "bdscan.toml").write_text(line)
    with pytest.raises(ScanError, match="can run code"):
        configure({})
    assert (
        configure({"trust_code": True}).settings.arch == configure({"config": file}).settings.arch
    )


def test_the_cache_is_listed_and_cleared_of_only_our_files(bdscan_cli):
    home = files.cache_folder()
    for name in ("mlflow/a/m", f"models/{'0' * 64}/converted/b/m", "models/theirs.onnx"):
        files.write(home / name, bytes(100_000))
    assert bdscan_cli("cache")[1].count("0.1 MB") == 2
    assert "Cleared 0.2 MB" in bdscan_cli("cache", "clear")[1]
    assert [file.name for file in home.rglob("*") if file.is_file()] == ["theirs.onnx"]
