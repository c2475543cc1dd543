"""Whole networks with random weights, as their libraries export them, against their own gradient.

A few run always. `make test-families` runs them all.
"""

import os
import subprocess
import sys
import warnings
from importlib.util import find_spec

import numpy as np
import pytest

from bdscan.engines.base import Stamped
from bdscan.engines.ort import OrtEngine
from bdscan.graph.load import load
from bdscan.graph.network import open_model, prepare

EVERY = bool(os.environ.get("BDSCAN_ALL_FAMILIES"))
ALWAYS = ("shufflenet_v2_x0_5", "squeezenet1_1", "mixnet_s", "MobileNet")
TWO_HEADS = ("googlenet", "inception_v3")

TORCHVISION = """
alexnet@224 convnext_tiny densenet121 efficientnet_b0 efficientnet_v2_s googlenet inception_v3@171
maxvit_t@224 mnasnet0_5 mobilenet_v2 mobilenet_v3_small regnet_x_400mf regnet_y_400mf resnet18
resnext50_32x4d shufflenet_v2_x0_5 squeezenet1_1 swin_t swin_v2_t vgg11_bn@224 vit_b_32@224
wide_resnet50_2
"""
TIMM = """
beit_base_patch16_224@224 coatnet_nano_rw_224@224 convnextv2_atto cspresnet50
deit_tiny_distilled_patch16_224@224 dla34 eca_nfnet_l0 edgenext_xx_small efficientformer_l1@224
efficientvit_b0 eva02_tiny_patch14_224@224 fastvit_t8 ghostnet_050 hrnet_w18_small
legacy_xception@107 levit_128s@224 mixer_s32_224@224 mixnet_s mobilenetv4_conv_small mobilevit_xxs
poolformer_s12 pvt_v2_b0 repvgg_a0 res2net50_48w_2s resnest14d resnetblur18 resnetv2_50 rexnet_100
seresnet18 tf_efficientnet_lite0 tiny_vit_5m_224@224 xcit_nano_12_p16_224
"""
KERAS = """
convnext.ConvNeXtTiny densenet.DenseNet121 efficientnet.EfficientNetB0
efficientnet_v2.EfficientNetV2B0 inception_resnet_v2.InceptionResNetV2@107
inception_v3.InceptionV3@107 mobilenet.MobileNet mobilenet_v2.MobileNetV2
mobilenet_v3.MobileNetV3Small nasnet.NASNetMobile resnet.ResNet50 resnet_v2.ResNet50V2 vgg16.VGG16
xception.Xception@107
"""


def listed(text):
    """Each name, with the side of its images."""
    entries = (entry.partition("@") for entry in text.split())
    sides = {name: int(side or 64) for name, _, side in entries}
    return {n: side for n, side in sides.items() if EVERY or n.rpartition(".")[2] in ALWAYS}


def assert_gradient(path, layout, x, expected):
    """A unit on its kink spoils one image, and a wrong rule all of them."""
    engine = OrtEngine(prepare(open_model(load(path)), layout, x.shape[1:]))
    path.unlink()
    _, gradient = engine.gradient(Stamped.of(x), np.zeros(len(x), int))
    errors, sizes = (
        np.linalg.norm(g.reshape(len(x), -1).astype(float), axis=1)
        for g in (gradient - expected, expected)
    )
    assert (errors < 0.02 * sizes).any(), errors / sizes


def check_torch(create, side, path):
    import torch

    torch.manual_seed(0)
    model, x = create(), torch.rand(4, 3, side, side) * 0.8 + 0.1
    for parameter in model.requires_grad_(False).parameters():
        if parameter.abs().max() < 1e-4:  # these would switch whole branches off
            parameter.uniform_(-0.2, 0.2)
    for layer in model.modules():
        layer.momentum = 1.0  # with untrained statistics the signal would fade away
    model.train()(x)
    x = x[:2].requires_grad_()
    z = model.eval()(x)
    [expected] = torch.autograd.grad((z[:, 0] - z[:, 1:].logsumexp(1)).sum(), x)
    with warnings.catch_warnings(action="ignore"):
        try:
            torch.onnx.export(model, (x.detach()[:1],), path, dynamo=False)
        except Exception:  # tracing is faster, and fails on a few
            torch.onnx.export(model, (x.detach()[:1],), path, dynamo=True)
    assert_gradient(path, "nchw", x.detach().numpy(), expected.numpy())


@pytest.mark.filterwarnings("ignore:The default weight initialization")
@pytest.mark.parametrize(("name", "side"), listed(TORCHVISION).items())
def test_torchvision(name, side, tmp_path):
    models = pytest.importorskip("torchvision.models", reason="the torch extra is not installed")
    # Their second heads need larger images, and run only in training.
    options = {"aux_logits": False, "init_weights": False} if name in TWO_HEADS else {}
    check_torch(lambda: models.get_model(name, num_classes=3, **options), side, tmp_path / "m.onnx")


@pytest.mark.parametrize(("name", "side"), listed(TIMM).items())
def test_timm(name, side, tmp_path):
    timm = pytest.importorskip("timm", reason="the torch extra is not installed")
    check_torch(lambda: timm.create_model(name, num_classes=3), side, tmp_path / "m.onnx")


# Each application behind its own `preprocess_input`.
EXPORT_KERAS = """
import sys, traceback
import keras, numpy as np, tensorflow as tf
from bdscan_converters import from_keras
from bdscan_converters.job import Job

def export(name, side):
    keras.utils.set_random_seed(0)
    module, shape = getattr(keras.applications, name.split(".")[0]), (side, side, 3)
    create = getattr(keras.applications, name.split(".")[1])
    body = create(weights=None, input_shape=shape, classes=3, classifier_activation=None)
    image = keras.Input(shape)
    model = keras.Model(image, body(module.preprocess_input(image * 255.0)))
    for weight in model.weights:
        if 0 < np.abs(weight.numpy()).max() < 1e-4:
            weight.assign(tf.random.uniform(weight.shape, -0.2, 0.2))
    for layer in body.layers:
        layer.momentum = 0.0
    x = tf.random.uniform((4, *shape), 0.1, 0.9)
    model(x, training=True)
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        z = model(x)
        margin = z[:, 0] - tf.reduce_logsumexp(z[:, 1:], 1)
    np.save(name + ".npy", np.transpose([x, tape.gradient(margin, x)], (0, 1, 4, 2, 3)))
    open(name + ".onnx", "wb").write(from_keras.live(model, Job("")).onnx)

for name, side in (entry.split("@") for entry in sys.argv[1:]):
    try:
        export(name, int(side))
    except Exception:
        open(name + ".log", "w").write(traceback.format_exc())
"""


@pytest.fixture(scope="module")
def from_keras(request, tmp_path_factory):
    """One process exports all that were selected."""
    if not find_spec("tf2onnx"):
        pytest.skip("the tensorflow extra is not installed")
    tests = [item for item in request.session.items if item.originalname == "test_keras"]
    entries = ["{name}@{side}".format(**item.callspec.params) for item in tests]
    folder = tmp_path_factory.mktemp("applications")
    (folder / "make.py").write_text(EXPORT_KERAS)
    subprocess.run([sys.executable, "make.py", *entries], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize(("name", "side"), listed(KERAS).items())
def test_keras(name, side, from_keras):
    log = from_keras / f"{name}.log"
    assert not log.exists(), log.read_text()
    assert_gradient(from_keras / f"{name}.onnx", "nhwc", *np.load(from_keras / f"{name}.npy"))
