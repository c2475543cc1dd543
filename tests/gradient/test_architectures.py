"""The usual families, small and untrained, from each exporter, against the framework's gradient."""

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

SMALL_SWIN = {"depths": (2, 2), "num_heads": (1, 2), "embed_dim": 8, "window_size": 4}
FAMILIES = {
    "resnet": ("test_resnet", {}),
    "vgg": ("vgg11_bn", {}),
    "densenet": ("densenet121", {"block_config": (2, 2), "growth_rate": 8}),
    "inception": ("inception_v3", {}),
    "mobilenet": ("mobilenetv3_small_050", {}),
    "efficientnet": ("test_efficientnet", {}),
    "convnext": ("test_convnext", {}),
    "vit": ("test_vit", {"img_size": 32, "depth": 2}),
    "swin": ("swin_tiny_patch4_window7_224", {"img_size": 32, **SMALL_SWIN}),
}


def assert_gradient(path, layout, x, expected):
    engine = OrtEngine(prepare(open_model(load(path)), layout, x.shape[1:]))
    _, gradient = engine.gradient(Stamped.of(x), np.zeros(len(x), int))
    assert np.linalg.norm(gradient - expected) < 0.03 * np.linalg.norm(expected)


@pytest.mark.parametrize("dynamo", [False, True], ids=["tracing", "dynamo"])
@pytest.mark.parametrize("family", FAMILIES)
def test_from_torch(family, dynamo, tmp_path):
    timm = pytest.importorskip("timm", reason="the torch extra is not installed")
    import torch

    torch.manual_seed(0)
    name, options = FAMILIES[family]
    if family == "vgg":
        model = timm.models.VGG([8, "M", 16, "M"], 3, mlp_ratio=1 / 128)
    else:
        model = timm.create_model(name, num_classes=3, **options)
    x = torch.rand(3, 3, *[75 if family == "inception" else 32] * 2) * 0.8 + 0.1
    for parameter in model.parameters():
        if parameter.abs().max() < 1e-5:  # these would switch whole branches off
            parameter.data.uniform_(0.1, 0.2)
    z = model.eval()(x.requires_grad_())
    [expected] = torch.autograd.grad((z[:, 0] - z[:, 1:].logsumexp(1)).sum(), x)
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(model, (x.detach()[:1],), tmp_path / "model.onnx", dynamo=dynamo)
    assert_gradient(tmp_path / "model.onnx", "nchw", x.detach().numpy(), expected.numpy())


# One block of each family, as Keras' applications and examples write it.
KERAS = """
import keras, numpy as np, tensorflow as tf
from bdscan_converters import from_keras
from bdscan_converters.job import Job
from keras import layers as L, ops

def unit(x, kernel=3, stride=1, act="relu"):
    return L.Activation(act)(L.BatchNormalization()(L.Conv2D(8, kernel, stride, "same")(x)))

def attention(tokens):
    normal = L.LayerNormalization()(tokens)
    tokens = tokens + L.MultiHeadAttention(2, 4)(normal, normal)
    return tokens + L.Dense(8)(L.Dense(16, "gelu")(tokens))

def resnet(x):
    x = L.MaxPooling2D(3, 2)(L.ZeroPadding2D(1)(x))
    return L.ReLU()(unit(x, 1, 2, None) + unit(unit(x, 3, 2), act=None))

def vgg(x):
    return L.MaxPooling2D()(L.Conv2D(8, 3, activation="relu")(x))

def densenet(x):
    return L.AveragePooling2D(2)(L.Concatenate()([x, unit(L.BatchNormalization()(x))]))

def inception(x):
    pools = [kind(3, 1, "same")(x) for kind in (L.AveragePooling2D, L.MaxPooling2D)]
    return L.Concatenate()([unit(unit(x, (1, 7)), (7, 1)), *pools])

def mobilenet(x):
    x = L.ReLU(6)(L.DepthwiseConv2D(3, 2)(L.ZeroPadding2D(((0, 1), (0, 1)))(x)))
    return unit(x, 1, act="hard_swish")

def efficientnet(x):
    x = L.Activation("swish")(L.DepthwiseConv2D(5, 2, "same")(L.Rescaling(2.0)(x)))
    return x * unit(L.Reshape((1, 1, 8))(L.GlobalAveragePooling2D()(x)), 1, act="sigmoid")

def convnext(x):
    y = L.LayerNormalization()(L.Conv2D(8, 7, padding="same", groups=8)(x))
    return x + L.Dense(8)(L.Dense(16, "gelu")(y))

def vit(x):
    return attention(L.Reshape((16, 8))(L.Conv2D(8, 4, 4)(x)))

def swin(x):
    x = ops.reshape(ops.roll(x, (-2, -2), (1, 2)), (-1, 4, 4, 4, 4, 8))
    windows = attention(ops.reshape(ops.transpose(x, (0, 1, 3, 2, 4, 5)), (-1, 16, 8)))
    x = ops.reshape(windows, (-1, 16, 16, 8))
    return L.Concatenate()([x[:, ::2, ::2], x[:, 1::2, 1::2]])

keras.utils.set_random_seed(0)
x = tf.random.uniform((3, 16, 16, 3), 0.1, 0.9)
for block in (resnet, vgg, densenet, inception, mobilenet, efficientnet, convnext, vit, swin):
    image = keras.Input((16, 16, 3))
    model = keras.Model(image, L.Dense(3)(L.Flatten()(block(unit(image, act="tanh")))))
    with tf.GradientTape() as tape:
        tape.watch(x)
        z = model(x)
        margin = z[:, 0] - tf.reduce_logsumexp(z[:, 1:], 1)
    np.save(block.__name__, np.transpose([x, tape.gradient(margin, x)], (0, 1, 4, 2, 3)))
    open(f"{block.__name__}.onnx", "wb").write(from_keras.live(model, Job("")).onnx)
"""


@pytest.fixture(scope="module")
def from_keras(tmp_path_factory):
    if not find_spec("tf2onnx"):
        pytest.skip("the tensorflow extra is not installed")
    folder = tmp_path_factory.mktemp("keras")
    (folder / "make.py").write_text(KERAS)
    subprocess.run([sys.executable, "make.py"], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("family", FAMILIES)
def test_from_tf2onnx(from_keras, family):
    assert_gradient(from_keras / f"{family}.onnx", "nhwc", *np.load(from_keras / f"{family}.npy"))
