"""Checkpoints as training leaves them. The converter runs in this process, which is faster."""

import argparse
import collections
import json
from pathlib import Path

import numpy as np
import pytest

from bdscan_converters.job import Job, Refusal, RuledOut
from tests.models.checks import Bomb

torch = pytest.importorskip("torch", reason="the torch extra is not installed")
torchvision = pytest.importorskip("torchvision", reason="the torch extra is not installed")

from torch import nn  # noqa: E402
from torch.nn.utils import prune  # noqa: E402

from bdscan_converters import from_hub, from_torch, torch_libraries  # noqa: E402

FACTORY = f"{__name__}:small"


class Options:
    rate = 0.1


def small():
    return nn.Sequential(nn.Conv2d(3, 2, 3), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(1800, 4))


def scores(model):
    with torch.no_grad():
        return model.eval()(torch.linspace(0, 1, 3072).reshape(1, 3, 32, 32))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def loaded(tmp_path, monkeypatch):
    """Saves a checkpoint, and gives by name what would be exported, or the refusal."""
    exported = []

    def export(model, job, declared=None):
        exported.append(model)
        return from_torch.Converted(b"", None, [], declared=declared or {})

    def attempt(convert):
        try:
            converted = convert()
        except Refusal as refusal:
            return refusal
        return argparse.Namespace(**vars(converted), model=exported[-1])

    def load(content, arch=FACTORY, **options):
        torch.save(content, tmp_path / "saved", **options)
        choices = from_torch.run(Job("", str(tmp_path / "saved"), "torch", arch=arch))
        return {name: attempt(convert) for name, convert in choices.models.items()}

    monkeypatch.setattr(from_torch, "export", export)
    return load


def prefixed(prefix, model):
    return {prefix + key: value for key, value in model.state_dict().items()}


def pruned(model):
    prune.l1_unstructured(model[3], "weight", 0.5)
    return model.state_dict()


def with_bystanders(model):
    optimiser = torch.optim.Adam(model.parameters())
    model.eval()(torch.ones(1, 3, 32, 32)).sum().backward()
    optimiser.step()
    return {
        "any key": {"deeper": model.state_dict()},
        "optimiser": optimiser.state_dict(),
        "args": argparse.Namespace(data=Path("data"), device=torch.device("cpu"), steps=range(3)),
        "best": np.float64(0.9),
        "history": collections.defaultdict(list, loss=[np.arange(3.0)]),
        "confusion": torch.eye(4),
        "criterion": nn.CrossEntropyLoss(torch.ones(4)),
        "options": Options(),
    }


@pytest.mark.parametrize(
    "saved",
    [
        lambda model: prefixed("_orig_mod.module.", model),
        lambda model: {"state_dict": prefixed("net.", model) | {"loss.weight": torch.ones(4)}},
        lambda model: {name: layer.state_dict() for name, layer in model.named_children()},
        pruned,
        with_bystanders,
    ],
)
def test_weights_are_found_without_trust(loaded, saved):
    model = small()
    [found] = loaded(saved(model)).values()
    assert torch.equal(scores(found.model), scores(model))
    assert found.doubts == ()


@pytest.mark.parametrize(
    "options", [{"pickle_protocol": 4}, {"_use_new_zipfile_serialization": False}]
)
@pytest.mark.filterwarnings("ignore:Detected pickle protocol", "ignore:Couldn't retrieve")
def test_other_ways_to_pickle(loaded, options):
    model = small()
    [found] = loaded(with_bystanders(model), **options).values()
    assert torch.equal(scores(found.model), scores(model))
    assert "Options" in found.notes[0]


@pytest.mark.parametrize("beside", ["a call", "a model"])
def test_code_beside_good_weights_needs_trust(loaded, tmp_path, beside):
    other = Bomb(tmp_path / "marker") if beside == "a call" else small()
    with pytest.raises(Refusal, match="--trust-code"):
        loaded({"state_dict": small().state_dict(), "other": other})
    assert not (tmp_path / "marker").exists()


def test_every_set_is_offered_or_has_a_reason(loaded):
    models = {name: small() for name in ("state_dict_ema", "both.student", "both.teacher")}
    found = loaded(
        {
            "both": prefixed("student.", models["both.student"])
            | prefixed("teacher.", models["both.teacher"]),
            "state_dict_ema": models["state_dict_ema"].state_dict(),
            "center_loss": nn.Linear(2, 2).state_dict(),
            "shadow_params": list(small().parameters()),
        }
    )
    assert list(found) == [*models, "center_loss", "shadow_params"]
    assert all(torch.equal(scores(found[n].model), scores(model)) for n, model in models.items())
    assert (type(found["center_loss"]), type(found["shadow_params"])) == (RuledOut, Refusal)


def test_a_layer_that_is_left_over_is_a_doubt(loaded):
    [found] = loaded(prefixed("net.", small()) | prefixed("head.", nn.Linear(4, 4))).values()
    assert "head.weight" in found.doubts[0]


def small_stem(model):
    model.conv1, model.maxpool = nn.Conv2d(3, 64, 3, 1, 1, bias=False), nn.Identity()


@pytest.mark.parametrize(
    ("change", "guessed"),
    [
        (lambda m: setattr(m, "fc", nn.Sequential(nn.Dropout(), nn.Linear(512, 3))), False),
        (
            lambda m: setattr(
                m, "fc", nn.Sequential(nn.Linear(512, 9), nn.ReLU(), nn.Dropout(), nn.Linear(9, 3))
            ),
            True,
        ),
        (small_stem, True),
    ],
)
def test_a_replaced_head_or_stem(loaded, change, guessed):
    change(model := torchvision.models.resnet18(num_classes=5))
    [found] = loaded(model.state_dict(), "torchvision:resnet18").values()
    assert torch.equal(scores(found.model), scores(model))
    assert bool(found.doubts) == guessed


def test_auxiliary_heads_may_be_there_or_not(loaded):
    model = torchvision.models.googlenet(num_classes=3, aux_logits=False, init_weights=False)
    for more in ({}, prefixed("aux1.fc2.", nn.Linear(2, 2))):
        [found] = loaded(model.state_dict() | more, "torchvision:googlenet").values()
        assert torch.equal(scores(found.model), scores(model))
        assert found.doubts == ()


def test_a_deeper_model_of_the_family_does_not_fit(loaded):
    [found] = loaded(
        pytest.importorskip("timm").create_model("resnet14t").state_dict()
        | {"layer1.1.conv1.weight": torch.ones(1, 1, 1, 1)},
        "timm:resnet14t",
    ).values()
    assert "it has no layer1.1.conv1.weight" in str(found)


def test_the_architecture_is_named_or_taken(loaded, monkeypatch):
    some = {
        "torchvision": ["alexnet", "regnet_x_400mf", "resnet18", "squeezenet1_0", "squeezenet1_1"],
        "timm": ["resnet18", "resnet34", "vit_tiny_patch16_224"],
    }
    monkeypatch.setattr(torch_libraries, "_names", some.get)
    model = torchvision.models.squeezenet1_1(num_classes=3)
    [found] = loaded(prefixed("model.", model), None).values()
    assert torch.equal(scores(found.model), scores(model))
    assert "torchvision:squeezenet1_1" in found.notes[0]
    with pytest.raises(Refusal, match=r"fit torchvision:resnet18, timm:resnet18\. Name"):
        loaded(torchvision.models.resnet18(num_classes=3).state_dict(), None)


@pytest.mark.parametrize("more", [{}, {"model_type": "timm_wrapper"}])
@pytest.mark.parametrize("name", ["checkpoint_path", "pretrained_cfg_overlay", "anything_new"])
def test_timm_is_given_known_arguments_only(tmp_path, name, more):
    config = {"architecture": "resnet18", "model_args": {name: "weights"}, **more}
    (tmp_path / "config.json").write_text(json.dumps(config))
    with pytest.raises(Refusal, match=f"the argument {name} for timm"):
        from_hub.run(Job("", str(tmp_path), entry="model.safetensors"))


def test_timm_takes_its_shape_from_pretrained_cfg(tmp_path, loaded):
    model = pytest.importorskip("timm").create_model("test_vit", in_chans=1, img_size=32)
    own = {"input_size": [1, 32, 32], "fixed_input_size": True, "mean": [0.2], "std": [0.4]}
    config = {"architecture": "test_vit", "pretrained_cfg": own | {"crop_pct": 1.15}}
    (tmp_path / "config.json").write_text(json.dumps(config))
    torch.save(model.state_dict(), tmp_path / "pytorch_model.bin")
    declared = from_hub.run(Job("", str(tmp_path), entry="pytorch_model.bin")).declared
    assert (declared["size"], declared["mean"], declared["crop"]) == ([32, 32], [0.2], 1.15)
