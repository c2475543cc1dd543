"""Pretrained networks from the Hugging Face hub, under a new linear head."""

import torch
from torch import Tensor, nn

from benchmarks.training.networks import Normalise

MEAN, STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
NAMES = ("resnet18", "resnet18-cut", "resnet50", "dinov2")
"""`resnet18-cut` ends after the third of the four stages."""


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
        name = f"{arch.removesuffix('-cut')}.a1_in1k"
        body = timm.create_model(name, pretrained=True, num_classes=0)
    if arch.endswith("-cut"):
        body.layer4 = nn.Identity()
    features = body.eval()(torch.zeros(1, 3, side, side)).shape[1]
    return nn.Sequential(Normalise(MEAN, STD), body, nn.Linear(features, classes))


def freeze_early_stages(model: nn.Sequential) -> None:
    """Fix a ResNet's weights and batch statistics up to the end of its second stage."""
    for stage in ("conv1", "bn1", "layer1", "layer2"):
        getattr(model[1], stage).requires_grad_(False).eval()
