"""Pretrained networks from the Hugging Face hub, under a new linear head."""

import torch
from torch import Tensor, nn

from benchmarks.training.networks import Normalise

MEAN, STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
_TIMM = {
    "resnet18": "resnet18.a1_in1k",
    "resnet18-cut": "resnet18.a1_in1k",
    "resnet50": "resnet50.a1_in1k",
    "mobilenetv2": "mobilenetv2_100.ra_in1k",
    "mobilenetv3": "mobilenetv3_small_100.lamb_in1k",
}
NAMES = (*_TIMM, "dinov2")
"""`resnet18-cut` ends after the third of the four stages."""

# The first stages of a ResNet, and of a MobileNet.
_EARLY = {"conv1", "bn1", "layer1", "layer2", "conv_stem", "blocks.0", "blocks.1"}


class Dino(nn.Module):
    """DINOv2-small's class token, with the position embeddings fixed for one image size."""

    def __init__(self, side: int) -> None:
        from transformers import AutoModel

        super().__init__()
        self.net = AutoModel.from_pretrained("facebook/dinov2-small", attn_implementation="eager")
        tokens = torch.zeros(1, 1 + (side // 14) ** 2, self.net.config.hidden_size)
        positions = self.net.embeddings.interpolate_pos_encoding(tokens, side, side)
        self.positions = nn.Buffer(positions.detach())

    def forward(self, x: Tensor) -> Tensor:
        patches = self.net.embeddings.patch_embeddings(x)
        first = self.net.embeddings.cls_token.expand(x.shape[0], -1, -1)
        tokens = self.net.encoder(torch.cat([first, patches], 1) + self.positions)[0]
        return self.net.layernorm(tokens[:, 0])


def build(arch: str, classes: int, side: int) -> nn.Sequential:
    """Normalisation, the backbone and the head."""
    import timm

    if arch == "dinov2":
        body = Dino(side)
    else:
        body = timm.create_model(_TIMM[arch], pretrained=True, num_classes=0)
    if arch.endswith("-cut"):
        body.layer4 = nn.Identity()
    features = body.eval()(torch.zeros(1, 3, side, side)).shape[1]
    return nn.Sequential(Normalise(MEAN, STD), body, nn.Linear(features, classes))


def freeze_early_stages(model: nn.Sequential) -> None:
    """Fix the weights and batch statistics up to the end of the second stage."""
    for name, stage in model[1].named_modules():
        if name in _EARLY:
            stage.requires_grad_(False).eval()
