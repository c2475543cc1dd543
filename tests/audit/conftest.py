import json
import shutil

import pytest


@pytest.fixture
def zoo(planted, tmp_path):
    (folder := tmp_path / "zoo").mkdir()
    shutil.copy(planted.backdoored, folder / "=bad <b>.onnx")
    shutil.copy(planted.clean, folder / "good.onnx")
    return folder


@pytest.fixture
def audit(bdscan_cli, planted, tmp_path):
    """Returns the exit code, the reports by file name, and what was printed."""

    def call(source, *flags, output=tmp_path / "out", images=planted.images):
        code, out, err = bdscan_cli("audit", source, "--images", images, "--output", output, *flags)
        summary = output / "summary.json"
        reports = json.loads(summary.read_text())["models"] if summary.exists() else []
        return code, {r["model"]["path"].rpartition("/")[2]: r for r in reports}, out + err

    return call
