import pytest

from bdscan.support import cuda


def test_doctor_reports_what_works(bdscan_cli):
    code, out, _ = bdscan_cli("doctor")
    assert code == 0
    assert "ok       cpu" in out
    assert "pip install paddlepaddle" in out


def test_clashing_wheels_come_with_their_remedy(bdscan_cli, monkeypatch):
    wheels = {"onnxruntime": "1.23", "onnxruntime-gpu": "1.23"}
    monkeypatch.setattr("bdscan.cli.diagnosis._installed_wheels", lambda: wheels)
    assert "pip uninstall -y onnxruntime onnxruntime-gpu && pip" in bdscan_cli("doctor")[1]


@pytest.mark.parametrize(
    ("mark", "remedy"),
    [
        ("uv-receipt.toml", "uv pip uninstall --python {} onnxruntime && uv pip install --python"),
        ("pipx_metadata.json", "pipx runpip bdscan uninstall -y onnxruntime && pipx runpip"),
    ],
)
def test_a_remedy_reaches_a_tools_own_environment(tmp_path, monkeypatch, mark, remedy):
    monkeypatch.setattr("sys.prefix", str(tmp_path))
    (tmp_path / mark).touch()
    assert cuda.reinstall(["onnxruntime"]).startswith(remedy.format(tmp_path))


def test_doctor_says_when_models_are_not_confined(bdscan_cli, monkeypatch):
    monkeypatch.setattr("bdscan.cli.diagnosis._converters", lambda _: [])
    monkeypatch.setenv("BDSCAN_UNCONFINED", "1")
    assert "absent   confinement  BDSCAN_UNCONFINED is set" in bdscan_cli("doctor")[1]
