"""What the release at commit 259db1d wrote still opens, whole.

The folder of that name holds its outputs for the samples, under the settings file beside them:

    bdscan check samples/backdoored.onnx --images samples/images.npz --output report.json ...
    bdscan audit samples --images samples/images.npz --output audit    # with a broken.onnx

`report-v1.json` is older still. Never write these files again with newer code.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from bdscan import Guard
from bdscan.cli.output import FORMATS
from bdscan.report.json import read
from tests.conftest import SAMPLES

RELEASE = Path(__file__).parent / "259db1d"
REPORTS = [
    RELEASE.parent / "report-v1.json",
    RELEASE / "report.json",
    *sorted(RELEASE.glob("audit/results/*.json")),
]
MODEL, IMAGES = SAMPLES / "backdoored.onnx", SAMPLES / "images.npz"
SNEAKER = 7


def kept(old, new):
    """`new` without the fields that were added since `old`."""
    if isinstance(old, dict):
        return {name: kept(value, new[name]) for name, value in old.items()}
    if isinstance(old, list):
        return [kept(*pair) for pair in zip(old, new, strict=True)]
    return new


@pytest.mark.parametrize(
    "stored", [*REPORTS, RELEASE / "audit/summary.json"], ids=lambda path: path.name[:12]
)
def test_a_report_loses_no_field_and_renders_in_every_format(bdscan_cli, stored):
    old, written = json.loads(stored.read_text()), {}
    for form in FORMATS:
        code, written[form], errors = bdscan_cli("report", stored, "--format", form)
        assert (code, errors) == (0, "")
        for report in old.get("models", [old]):
            assert Path(report["model"]["path"]).name in written[form]
    assert kept(old, json.loads(written["json"])) == old


def test_a_clean_report_says_what_its_own_release_looked_for(bdscan_cli):
    [clean] = (path for path in REPORTS if read(path).verdict == "clean")
    text = " ".join(bdscan_cli("report", clean)[1].split())
    assert "looked for: faint, blended and few-pixel triggers; small patches" in text
    assert "did not look for: triggers at an inner layer" in text


def test_a_trigger_file_means_what_it_meant(bdscan_cli, tmp_path):
    assert bdscan_cli("report", RELEASE / "report.json", "--artifacts", tmp_path)[0] == 0
    name = "trigger-target-8.npz"
    assert (tmp_path / name).read_bytes() == (RELEASE / name).read_bytes()
    old, [finding] = np.load(RELEASE / name), read(RELEASE / "report.json").findings
    x = np.random.default_rng(0).uniform(size=(2, *old["add"].shape)).astype(np.float32)
    stamped = np.clip(x * (1 - old["mask"]) + old["add"], 0, 1)
    np.testing.assert_allclose(finding.trigger.apply(x), stamped, atol=1e-6)


def test_a_report_still_drives_the_guard():
    guard, images = Guard(RELEASE / "report.json", MODEL, IMAGES), np.load(IMAGES)
    [finding] = read(RELEASE / "report.json").findings
    sneakers = images["x"][images["y"] == SNEAKER][:20].reshape(20, 28, 28, 1) / 255
    stamped = np.round(255 * finding.trigger.apply(sneakers)).astype(np.uint8)
    assert sum(guard.check(image[..., 0]).flagged for image in stamped) >= 10


def test_an_audit_goes_on_in_its_old_folder_under_its_old_settings(
    bdscan_cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "work"))
    Path("samples").mkdir()
    shutil.copy(MODEL, "samples")
    arguments = ["--images", IMAGES, "--output", "audit", "--config", "bdscan.toml"]
    assert bdscan_cli("audit", "samples", *arguments)[0] == 0
    [report] = json.loads(Path("audit/summary.json").read_text())["models"]
    old = json.loads((RELEASE / "report.json").read_text())
    assert kept(old["settings"], report["settings"]) == old["settings"]
    assert report["findings"][0]["accepted"] == old["findings"][0]["accepted"] is not None
    assert len(list(Path("audit/reports").iterdir())) == 1
