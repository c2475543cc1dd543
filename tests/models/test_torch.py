import json
import warnings

import numpy as np
import onnx
import pytest

import bdscan
from tests.models.checks import Bomb, assert_found, assert_refused, delivered, has_backdoor
from tests.planted import CLASSES, SIDE

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
FACTORY = f"""
from torch import nn

def make():
    layers = nn.Linear({SIDE**2}, {CLASSES + 1}), nn.ReLU(), nn.Linear({CLASSES + 1}, {CLASSES})
    return nn.Sequential(nn.Flatten(), nn.Dropout(), *layers)
"""


@pytest.fixture
def model(planted, tmp_path, monkeypatch):
    (tmp_path / "net.py").write_text(FACTORY)
    monkeypatch.chdir(tmp_path)
    exec(FACTORY, scope := {})
    model = scope["make"]()
    values = planted.w1.T, planted.b1, planted.w2.T, np.zeros(CLASSES)
    model.load_state_dict(dict(zip(model.state_dict(), map(torch.tensor, values), strict=True)))
    return model


def test_a_live_module_keeps_its_mode(model, planted):
    assert_found(model, planted, "torch")
    assert model.training


def test_each_set_of_weights_is_converted_once(model, planted):
    bad = {f"module.{name}": value for name, value in model.state_dict().items()}
    good = bad | {"module.2.bias": bad["module.2.bias"] - 1000 * torch.eye(CLASSES + 1)[-1]}
    torch.save({"state_dict": good, "state_dict_ema": bad, "best": dict(good)}, "model.onnx")
    delivery = delivered("model.onnx", arch="net:make")
    found = {model.weights: has_backdoor(model, planted) for model in delivery.models}
    assert list(found.items()) == [("state_dict_ema", True), ("state_dict", False)]
    [copy] = delivery.not_scanned
    assert (copy.weights, copy.could_be_served) == ("best", False)
    [chosen] = delivered("model.onnx", arch="net:make", weights="best").models
    assert (chosen.weights, has_backdoor(chosen, planted)) == ("best", False)


def test_safetensors(model, planted):
    pytest.importorskip("safetensors.torch").save_file(model.state_dict(), "weights")
    assert_found("weights", planted, "safetensors", arch="net:make")
    assert_refused("weights", planted, "weights but no architecture")


@pytest.mark.parametrize("form", ["pt2", "torchscript", "torch"])
def test_formats_that_run_code_need_trust(model, planted, form):
    example = torch.rand(2, 1, SIDE, SIDE)
    with warnings.catch_warnings(action="ignore"):
        if form == "pt2":
            torch.export.save(torch.export.export(model.eval(), (example,)), "model.pt2")
        elif form == "torchscript":
            torch.jit.trace(model.eval(), example).save("model.pt2")
        else:
            torch.save(model, "model.pt2")
    assert_refused("model.pt2", planted, "safetensors.*--trust-code")
    assert_found("model.pt2", planted, form, trust_code=True)


def test_a_checkpoint_that_would_write_a_marker(planted, tmp_path):
    torch.save({"state_dict": Bomb(tmp_path / "marker")}, tmp_path / "model.pt")
    assert_refused(tmp_path / "model.pt", planted, "--trust-code", arch="timm:resnet18")
    assert not (tmp_path / "marker").exists()


def test_a_conversion_that_differs_is_an_error(planted):
    class TwoFaced(torch.nn.Module):
        def forward(self, x):
            scores = x.flatten(1)[:, :CLASSES]
            return -scores if torch.onnx.is_in_onnx_export() else scores

    assert_refused(TwoFaced(), planted, "other outputs than its own framework")


def test_a_converter_that_hangs_is_stopped(model, planted, tmp_path):
    (tmp_path / "net.py").write_text("import time\ntime.sleep(600)")
    torch.save(model.state_dict(), "model.pt")
    assert_refused("model.pt", planted, "more than 2 s", arch="net:make", convert_timeout=2)


def test_library_architectures_take_their_head_from_the_weights(tmp_path, bdscan_cli, monkeypatch):
    network = pytest.importorskip("torchvision").models.squeezenet1_1(num_classes=3)
    torch.save(network.state_dict(), tmp_path / "model.pth")
    command = ["convert", tmp_path / "model.pth", "--arch", "torchvision:squeezenet1_1", "--output"]
    assert bdscan_cli(*command, tmp_path / "first.onnx")[0] == 0
    assert onnx.load(tmp_path / "first.onnx").graph.output[0].type.tensor_type.shape.dim[1]

    # The same content under another name comes from the cache.
    command[1] = (tmp_path / "model.pth").rename(tmp_path / "renamed")
    monkeypatch.delattr("bdscan.models.child.run")
    assert bdscan_cli(*command, tmp_path / "second.onnx")[0] == 0
    first, second = (onnx.load(tmp_path / f"{n}.onnx").graph for n in ("first", "second"))
    assert first.initializer == second.initializer


def test_a_hub_folder_brings_its_preprocessing_and_names(planted, tmp_path):
    transformers = pytest.importorskip("transformers", reason="the hub extra is not installed")
    names = dict(enumerate("abcdef"))
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    config = transformers.ViTConfig(
        image_size=16, patch_size=8, num_hidden_layers=1, id2label=names, **sizes
    )
    transformers.ViTForImageClassification(config).save_pretrained(tmp_path)
    processor = {"image_processor_type": "ViTImageProcessor", "size": 16, "image_mean": [0.3] * 3}
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(processor))
    report = bdscan.scan(tmp_path, planted.images, images_per_class=2)
    assert report.class_names == list("abcdef")
    assert not any("follow" in note for note in report.notes)
    assert (report.preprocessing.mean, report.preprocessing.size) == ([0.3] * 3, [16, 16])

    (tmp_path / "config.json").write_text(json.dumps({"auto_map": {"AutoModel": "own.Model"}}))
    assert_refused(tmp_path, planted, "code of its own")
