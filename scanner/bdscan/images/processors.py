"""What a Hugging Face image processor, or timm's `pretrained_cfg`, does to a picture."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from bdscan.images.declared import Declared

Config = Mapping[str, Any]

# Pillow's numbers for its filters, which transformers stores.
_FILTERS = ("nearest", "lanczos", "bilinear", "bicubic", "box", "hamming")
_IMAGENET = {"image_mean": (0.485, 0.456, 0.406), "image_std": (0.229, 0.224, 0.225)}
_CLIP = {
    "image_mean": (0.48145466, 0.4578275, 0.40821073),
    "image_std": (0.26862954, 0.26130258, 0.27577711),
}
_USUAL = {"image_mean": 0.5, "image_std": 0.5, "size": 224, "crop_size": 224, "resample": 3}
_USUAL |= {"do_resize": True, "do_rescale": True, "rescale_factor": 1 / 255, "do_normalize": True}
# For these a size that is one number is the shorter side.
_CROPS = {"default_to_square": False, "do_center_crop": True}
# A saved config leaves out what its class supplies. tests/images/test_processors.py compares
# each row with transformers.
_CLASSES: dict[str, Config] = {
    "Beit": {},
    "Bit": _CLIP | _CROPS,
    "CLIP": _CLIP | _CROPS,
    "ConvNext": {"default_to_square": False, "size": 384, "crop_pct": 224 / 256},
    "DeiT": {"size": 256, "do_center_crop": True},
    "EfficientNet": {"size": 346, "crop_size": 289, "include_top": True},
    "Gemma3": {"resample": 2},
    "Levit": _IMAGENET | _CROPS,
    "MobileNetV1": _CROPS | {"size": 256, "resample": 2},
    "MobileNetV2": _CROPS | {"size": 256, "resample": 2},
    "MobileViT": _CROPS | {"crop_size": 256, "do_flip_channel_order": True},
    "Perceiver": _IMAGENET | {"crop_size": 256, "do_center_crop": True},
    "PoolFormer": _IMAGENET | _CROPS | {"crop_pct": 0.9},
    "PPLCNet": {key: value[::-1] for key, value in _IMAGENET.items()}
    | {"do_center_crop": True, "resize_short": 256, "resample": 2, "do_flip_channel_order": True},
    "Pvt": _IMAGENET,
    "Segformer": _IMAGENET | {"size": 512, "resample": 2},
    "Siglip": {},
    "TextNet": _IMAGENET | {"default_to_square": False, "size": 640, "resample": 2},
    "ViT": {"resample": 2},
}
_OTHER_STEPS = ("do_pad", "do_thumbnail", "do_pan_and_scan", "do_color_quantize")


def _sides(size: Any, *, square: bool = True) -> tuple[int, int, bool]:
    """The height and width, and whether the proportions are given up for them."""
    if isinstance(size, int):
        return size, size, square
    if isinstance(size, list | tuple):
        return size[0], size[1], True
    if size.get("height"):
        return size["height"], size["width"], True
    return size["shortest_edge"], size["shortest_edge"], False


def _geometry(kind: str, given: Config) -> dict[str, Any]:
    height, width, squash = _sides(given["size"], square=given.get("default_to_square", True))
    size = _sides(given["crop_size"])[:2] if given.get("do_center_crop") else (height, width)
    if not given["do_resize"]:
        return (
            {"size": size, "unfollowed": "it crops without resizing"}
            if size != (height, width)
            else {}
        )
    if kind == "Perceiver" and given["do_center_crop"]:
        return {"size": (height, width), "crop": height / size[0], "rounding": "none"}
    if kind == "ConvNext":
        # It crops small images and warps large ones.
        squash = height >= 384
        height = width = height if squash else int(height / given["crop_pct"])
    elif kind == "PoolFormer":
        squash = height != width
        height, width = int(height / given["crop_pct"]), int(width / given["crop_pct"])
    elif kind == "Levit" and not squash:
        height = width = int(256 / 224 * height)
    elif short := given.get("resize_short"):
        return {"size": size, "crop": size[0] / short, "rounding": "size"}
    found = {"size": size, "crop": size[0] / height, "squash": squash, "rounding": "down"}
    if not (squash or given.get("do_center_crop") or kind == "ConvNext"):
        found["unfollowed"] = "it keeps each picture's proportions, and a scan needs one size"
    elif abs(size[0] * width - size[1] * height) > height:
        found["unfollowed"] = "it crops other shares of the height and the width"
    return found


def _statistics(kind: str, given: Config) -> dict[str, Any]:
    # Pixels of 0..255 are rescaled by any factor. Ours are in 0..1.
    white = 255 * (given["rescale_factor"] if given["do_rescale"] else 1)
    normalises = given["do_normalize"] and kind != "MobileViT"
    mean, std = (
        np.atleast_1d(np.array(value, float))
        for value in ((given["image_mean"], given["image_std"]) if normalises else (0, 1))
    )
    if given["do_rescale"] and given.get("rescale_offset"):
        mean = mean + 1
    if given.get("include_top"):
        std = std * given["image_std"]
    return {
        "mean": (mean / white).round(7).tolist(),
        "std": (std / white).round(9).tolist(),
        "channel_order": "bgr" if given.get("do_flip_channel_order") else "rgb",
    }


def from_processor(config: Config, origin: str) -> Declared:
    name = config.get("image_processor_type") or config.get("feature_extractor_type") or ""
    kind = re.sub(r"(ImageProcessor|FeatureExtractor).*", "", name)
    if kind == "TimmWrapper":
        return from_timm(config["data_config"]) if "data_config" in config else Declared()
    stated = {key: value for key, value in config.items() if value is not None}
    if kind not in _CLASSES and not {"image_mean", "rescale_factor", "do_rescale"} & set(stated):
        return Declared(origin=origin, unfollowed=f"bdscan does not know {name or 'its class'}")
    unknown = {"do_normalize": "image_mean" in stated, "do_resize": "size" in stated}
    given = {**_USUAL, **_CLASSES.get(kind, unknown), **stated}
    found = _geometry(kind, given) | _statistics(kind, given)
    if steps := [step for step in _OTHER_STEPS if given.get(step)]:
        found["unfollowed"] = f"bdscan has no step like {steps[0]}"
    elif name and kind not in _CLASSES:
        found["unfollowed"] = f"bdscan does not know {name}, and took only its usual settings"
    return Declared(origin=origin, filter=_FILTERS[int(given["resample"])], **found)


def from_timm(config: Config) -> Declared:
    """The defaults are those of `timm.data.resolve_data_config`."""
    shape: Any = config.get("input_size") or (3, 224, 224)
    channels, height, width = shape
    mode = config.get("crop_mode")
    return Declared(
        origin="timm's pretrained_cfg",
        size=(height, width),
        channels=channels,
        mean=config.get("mean") or _IMAGENET["image_mean"],
        std=config.get("std") or _IMAGENET["image_std"],
        crop=config.get("crop_pct") or 0.875,
        squash=mode == "squash",
        border=mode == "border",
        filter=config.get("interpolation") or "bicubic",
    )
