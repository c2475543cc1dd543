"""`bdscan check` as a user or a pipeline runs it."""

import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from bdscan import Report
from bdscan.cli import run
from tests.conftest import SAMPLES, ZOO, zoo_rows

CLEAN, BACKDOORED, IMAGES = (SAMPLES / n for n in ("clean.onnx", "backdoored.onnx", "images.npz"))
SNEAKER, BAG = 7, 8
SAMPLE = dict(np.load(IMAGES))


@pytest.fixture
def check(capsys):
    def call(model, *flags, images=IMAGES):
        code = run(["check", str(model), "--images", str(images), *map(str, flags)])
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def as_json(check):
    def call(model, *flags, images=IMAGES):
        code, out, _ = check(model, "--format", "json", "--profile", "quick", *flags, images=images)
        report = json.loads(out)
        assert code == ["clean", "backdoored", "error", "inconclusive"].index(report["verdict"])
        return report

    return call


def write_folders(root, names):
    for i, (x, y) in enumerate(zip(SAMPLE["x"], SAMPLE["y"], strict=True)):
        (root / names[y]).mkdir(parents=True, exist_ok=True)
        Image.fromarray(x[..., 0]).save(root / names[y] / f"{i}.png")
    return root


def subset(path, keep):
    np.savez(path, x=SAMPLE["x"][keep], y=SAMPLE["y"][keep])
    return path


def test_the_clean_sample_is_clean_and_the_text_says_what_was_looked_for(check):
    code, out, err = check(CLEAN)
    assert (code, err) == (0, "")
    assert out.startswith("CLEAN")
    assert "looked for" in out
    assert "safe" not in out.lower()
    assert "0..1, inferred" in out


def test_the_backdoored_sample_its_report_and_its_trigger(check, tmp_path):
    output = tmp_path / "new" / "report.json"
    code, out, _ = check(
        BACKDOORED, "--format", "json", "--output", output, "--artifacts", tmp_path
    )
    assert (code, out) == (1, "")
    report = Report.model_validate_json(output.read_text())
    [finding] = report.findings
    assert (finding.sources[0], finding.target) == (SNEAKER, BAG)
    assert finding.p_value == report.p_value < 0.01
    assert finding.success_rate > 0.8
    assert (report.engine, len(report.model.sha256)) == ("onnxruntime", 64)
    [paper] = [d for d in report.detectors if d.name == "paper"]
    assert (paper.status, paper.target, paper.in_verdict) == ("completed", BAG, False)
    assert paper.p_value < 0.05
    assert report.fragility.null.points

    # The saved trigger works in plain onnxruntime, as docs/report.md says to stamp it.
    import onnxruntime

    trigger = np.load(tmp_path / f"trigger-target-{BAG}.npz")
    x = SAMPLE["x"][SAMPLE["y"] == SNEAKER] / 255
    stamped = np.clip(x * (1 - trigger["mask"]) + trigger["add"], 0, 1).astype(np.float32)
    session = onnxruntime.InferenceSession(BACKDOORED, providers=["CPUExecutionProvider"])
    [scores] = session.run(None, {"image": stamped.transpose(0, 3, 1, 2)})
    assert (scores.argmax(1) == BAG).mean() > 0.8
    assert min(Image.open(tmp_path / f"trigger-target-{BAG}.png").size) >= 256


@pytest.mark.parametrize("profile", ["quick", "thorough", "paper"])
def test_every_profile_names_the_pair(check, profile):
    code, out, _ = check(BACKDOORED, "--profile", profile)
    assert code == 1
    assert "images of sneaker (class 7) as bag (class 8)" in " ".join(out.split())


def test_the_same_seed_gives_the_same_report(as_json):
    first, second = as_json(BACKDOORED, "--threads", 1), as_json(BACKDOORED, "--threads", 2)
    assert first["findings"] == second["findings"]
    assert first["findings"] != as_json(BACKDOORED, "--seed", 1)["findings"]


def test_named_folders_are_matched_by_prediction_and_their_names_stay_text(check, tmp_path):
    names = [*SAMPLE["names"][:BAG], "bag\x1b[2J", "boot"]
    code, out, _ = check(BACKDOORED, "--profile", "quick", images=write_folders(tmp_path, names))
    assert code == 1
    assert "bag\\x1b[2J (class 8)" in out
    assert "\x1b" not in out


def test_a_flat_folder_is_labelled_by_the_model(as_json, tmp_path):
    report = as_json(BACKDOORED, images=write_folders(tmp_path, ["all"] * 10) / "all")
    assert (report["accuracy"], report["images"]["matched_by"]) == (None, "unlabelled")
    assert report["findings"][0]["target"] == BAG


def test_an_inner_layer_is_searched_on_request(as_json):
    report = as_json(BACKDOORED, "--profile", "standard", "--layer", "/1/1.0/Conv_output_0")
    [inner] = [d for d in report["detectors"] if d["name"] == "inner"]
    assert (inner["status"], inner["target"]) == ("completed", BAG)


def test_wrong_preprocessing_is_inconclusive_and_names_the_better_one(as_json):
    report = as_json(BACKDOORED, "--mean", "5", "--std", "0.01", "--pixel-max", "1")
    assert report["verdict"] == "inconclusive"
    assert "0..1 (RGB) gives 9" in report["reasons"][0]
    assert {d["status"] for d in report["detectors"]} == {"skipped"}


def test_images_of_something_else_are_inconclusive(as_json, tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, SAMPLE["x"].shape, np.uint8)
    np.savez(tmp_path / "noise.npz", x=noise, y=SAMPLE["y"])
    report = as_json(CLEAN, images=tmp_path / "noise.npz")
    assert report["verdict"] == "inconclusive"
    assert "of the images right" in report["reasons"][0]


def test_a_missing_class_can_accuse_but_never_clears(as_json, tmp_path):
    images = subset(tmp_path / "some.npz", SAMPLE["y"] != 1)
    report = as_json(CLEAN, images=images)
    assert report["verdict"] == "inconclusive"
    assert "no images of 1 of 10 classes (1)" in report["reasons"][0]
    assert as_json(BACKDOORED, images=images)["verdict"] == "backdoored"


@pytest.mark.parametrize("count", [2, 8])
def test_too_few_images_are_inconclusive(as_json, count):
    report = as_json(CLEAN, "--images-per-class", count)
    assert report["verdict"] == "inconclusive"
    assert "different images" in report["reasons"][0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--alpha", "2"], "--alpha cannot be '2'"),
        (["--alpha", "nan"], "--alpha cannot be"),
        (["--pixel-max", "100"], "--pixel-max cannot be"),
        (["--std", "0"], "--std cannot be"),
        (["--mean", "1,2,3"], "--mean has 3 values"),
        (["--device", "tpu"], "Use auto, cpu, cuda or cuda:N"),
        (["--device", "cuda:99"], "cuda:99 is not available"),
        (["--size", "64"], "takes 28x28 images only"),
        (["--layer", "nowhere"], "Layers for --layer"),
        (["--labels", "nowhere.txt"], "Cannot read the labels"),
        (["--colour"], "No such option"),
        (["--output", CLEAN], "would be overwritten"),
        (["--output", CLEAN / "report.txt"], "Cannot write"),
    ],
)
def test_bad_usage_is_one_line_and_valid_json(check, flags, message):
    code, out, err = check(CLEAN, "--format", "json", *flags)
    assert (code, json.loads(out)["verdict"]) == (2, "error")
    assert message in err
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "Cannot read the model"),
        (b"", "is empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
        (b"<!DOCTYPE html><html>", "web page"),
        (CLEAN.read_bytes()[:5000], "cut off"),
        (b"hello there", "not an ONNX model"),
    ],
    ids=["missing", "empty", "lfs", "page", "cut", "text"],
)
def test_what_is_no_model_gets_its_cause(check, tmp_path, content, message):
    if content is not None:
        (tmp_path / "model.onnx").write_bytes(content)
    code, out, err = check(tmp_path / "model.onnx")
    assert (code, out) == (2, "")
    assert message in err


def test_a_crash_exits_2_without_a_traceback(check, monkeypatch):
    monkeypatch.setattr("bdscan.scanning.scan.take_in", lambda *_: 1 / 0)
    code, _, err = check(CLEAN)
    assert code == 2
    assert "ZeroDivisionError" in err
    assert "Traceback" not in err


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "bdscan", *map(str, arguments)]
    lines = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
    return {line.split("|")[-1].strip().split(".")[0] for line in lines}


def test_help_is_light_and_a_scan_needs_no_framework():
    assert not imported_by("--help") & {"onnxruntime", "scipy", "onnx"}
    loaded = imported_by("check", CLEAN, "--images", IMAGES, "--images-per-class", 1)
    assert "onnxruntime" in loaded
    assert not loaded & {"torch", "tensorflow", "jax"}


NAMED = ("dillon_mnist_pixel", "dillon_mnist_clean", "made_fmnist_vgg_chess", "vnn_mnistfc")


@zoo_rows(lambda name: name.startswith(NAMED) or name == "dillon_mnist_pattern_t0_int8")
def test_published_models_with_no_flags(as_json, row):
    report = as_json(ZOO / row["model"], "--profile", "standard", images=ZOO / row["images"])
    assert report["verdict"] == row["label"]
    for finding in report["findings"][:1]:
        assert [finding["sources"][0], finding["target"]] in row["pairs"]
