"""How pixels become a model's input: `(pixel * pixel_max / 255 - mean) / std`."""

from dataclasses import dataclass, replace

import numpy as np

from bdscan.errors import ScanError
from bdscan.settings import ChannelOrder, Layout, Settings
from bdscan.support.arrays import Floats


@dataclass(frozen=True)
class Preprocessing:
    """`mean` and `std` are in red, green, blue order whatever `channel_order` is."""

    name: str
    pixel_max: int = 1
    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)
    channel_order: ChannelOrder = "rgb"

    def affine(self, channels: int) -> tuple[Floats, Floats]:
        """The scale and shift to apply to NCHW pixels in 0..1."""
        mean, std = (
            np.resize(np.array(v, np.float32), channels)[:, None, None]
            for v in (self.mean, self.std)
        )
        return self.pixel_max / std, -mean / std

    def flipped(self) -> "Preprocessing":
        return replace(self, channel_order="rgb" if self.channel_order == "bgr" else "bgr")

    def apply(self, pixels: Floats) -> Floats:
        scale, shift = self.affine(pixels.shape[1])
        x: Floats = pixels * scale + shift
        return x[:, ::-1] if self.channel_order == "bgr" else x


_ANY = [
    Preprocessing("0..1"),
    Preprocessing("-1..1", 1, (0.5,), (0.5,)),
    Preprocessing("0..255", 255),
    Preprocessing("-128..127", 255, (128.0,)),
    Preprocessing("-0.5..0.5", 1, (0.5,)),
]
_GREY = [
    Preprocessing("MNIST statistics", 1, (0.1307,), (0.3081,)),
    Preprocessing("Fashion-MNIST statistics", 1, (0.286,), (0.353,)),
    Preprocessing("ImageNet statistics", 1, (0.449,), (0.226,)),
]
_COLOUR = [
    Preprocessing("ImageNet statistics", 1, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
    Preprocessing("CIFAR statistics", 1, (0.4914, 0.4822, 0.4465), (0.247, 0.2435, 0.2616)),
    Preprocessing("CIFAR statistics, narrow", 1, (0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.201)),
    Preprocessing("0..255 less the ImageNet mean", 255, (123.68, 116.779, 103.939)),
]
# Ranges whose ends differ by less than this share are one convention.
_SAME_RANGE = 0.12


def conventions(channels: int) -> list[Preprocessing]:
    """The usual ones, the commonest first."""
    if channels == 1:
        return _ANY + _GREY
    rgb = _ANY + _COLOUR
    return rgb + [item.flipped() for item in rgb]


def for_photographs(layout: Layout) -> list[Preprocessing]:
    """What nearly all models of large colour images use, the commonest first."""
    unit, signed, whole = _ANY[:3]
    imagenet, caffe = _COLOUR[0], _COLOUR[3].flipped()
    if layout == "nhwc":
        return [unit, signed, whole, caffe, imagenet]
    return [imagenet, unit, signed, whole, caffe]


def fits_before(outer: Preprocessing, scale: float, shift: float) -> bool:
    """Whether a graph that scales and shifts its input turns this one into a usual convention."""

    def ends(item: Preprocessing) -> Floats:
        own_scale, own_shift = (values.mean() for values in item.affine(3))
        return np.array([own_shift, own_scale + own_shift])

    reached = scale * ends(outer) + shift
    return any(
        np.abs(reached - usual).max() < _SAME_RANGE * np.ptp(usual)
        for usual in map(ends, _ANY + _COLOUR)
    )


def is_given(settings: Settings) -> bool:
    return (settings.pixel_max, settings.mean, settings.std) != (None, None, None)


def allowed_by(
    settings: Settings, channels: int, declared: Preprocessing | None = None
) -> list[Preprocessing]:
    """The conventions that the flags, or else the model's own config, leave open."""
    for flag, values in (("--mean", settings.mean), ("--std", settings.std)):
        if values is not None and len(values) != channels and len(set(values)) != 1:
            raise ScanError(
                f"{flag} has {len(values)} values for a model with {channels} channel(s)."
                " Give one value, or one a channel."
            )
    order = settings.channel_order if channels > 1 else None
    if not is_given(settings):
        if declared:
            return [replace(declared, channel_order=order or declared.channel_order)]
        return [item for item in conventions(channels) if order in (None, item.channel_order)]
    mean, std = settings.mean or (0.0,), settings.std or (1.0,)
    pixel_max = settings.pixel_max or (255 if max(mean + std) > 2 else 1)
    return [Preprocessing("as given", pixel_max, mean, std, order or "rgb")]
