"""A Hugging Face folder, of transformers or of timm, with its preprocessing and class names."""

from __future__ import annotations

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from bdscan_converters import from_torch, torch_weights
from bdscan_converters.job import Converted, Job, Refusal

# Pillow's numbers for its filters, which transformers stores.
_FILTERS = {0: "nearest", 1: "lanczos", 2: "bilinear", 3: "bicubic"}


def _timm(job: Job, folder: Path, config: dict[str, Any]) -> Converted:
    import timm.data
    from safetensors.torch import load_file

    name, arguments = str(config["architecture"]), dict(config.get("model_args", {}))
    if any(isinstance(value, str) and "/" in value for value in arguments.values()):
        job.require_trust("arguments that name a file", "ONNX")
    settings = config.get("pretrained_cfg", config)
    arguments["num_classes"] = config.get("num_classes", settings.get("num_classes"))
    if "global_pool" in config:
        arguments["global_pool"] = config["global_pool"]
    model = torch_weights.from_library("timm", name, **arguments)
    if (folder / "model.safetensors").exists():
        weights = load_file(folder / "model.safetensors")
    else:
        weights = from_torch.unpickle(replace(job, path=str(folder / "pytorch_model.bin")))
    torch_weights.fill(model, weights, name)

    data = timm.data.resolve_data_config(pretrained_cfg={**model.pretrained_cfg, **settings})
    names = config.get("label_names")
    if not names and "in1k" in str(settings.get("tag")) and model.num_classes == 1000:
        names = timm.data.ImageNetInfo().label_descriptions()
    declared = {
        "size": list(data["input_size"][1:]),
        "mean": list(data["mean"]),
        "std": list(data["std"]),
        "crop": data["crop_pct"],
        "squash": data["crop_mode"] == "squash",
        "filter": data["interpolation"],
        "names": names if isinstance(names, list) else [],
    }
    return from_torch.export(model, job, declared)


def _sides(size: Any) -> list[int] | None:
    if isinstance(size, int):
        return [size, size]
    if size and size.get("height"):
        return [size["height"], size["width"]]
    return _sides(size.get("shortest_edge")) if size else None


def _preprocessing(job: Job, folder: Path) -> dict[str, Any]:
    if not (folder / "preprocessor_config.json").exists():
        return {}
    from transformers import AutoImageProcessor

    # The processor's class fills in whatever the file leaves out.
    given = AutoImageProcessor.from_pretrained(folder, trust_remote_code=job.trust_code).to_dict()
    size = _sides(given.get("size"))
    squash = isinstance(given.get("size"), dict) and bool(given["size"].get("height"))
    crop = 1.0
    if size and given.get("do_center_crop") and (cropped := _sides(given.get("crop_size"))):
        size, crop = cropped, cropped[0] / size[0]
    elif size and given.get("crop_pct"):
        # ConvNeXt's processor, which ResNets share, crops small images and warps large ones.
        crop, squash = (given["crop_pct"], False) if size[0] < 384 else (1.0, True)
    # Pixels of 0..255 are rescaled by any factor. Ours are in 0..1.
    white = 255 * (given.get("rescale_factor", 1 / 255) if given.get("do_rescale", True) else 1)
    normalises = given.get("do_normalize", "image_mean" in given)
    mean, std = (given["image_mean"], given["image_std"]) if normalises else (0.0, 1.0)
    mean, std = ([v] if isinstance(v, (int, float)) else v for v in (mean, std))
    return {
        "size": size,
        "mean": [round(value / white, 7) for value in mean],
        "std": [round(value / white, 7) for value in std],
        "channel_order": "bgr" if given.get("do_flip_channel_order") else "rgb",
        "crop": min(crop, 1.0),
        "squash": squash,
        "filter": _FILTERS.get(int(given.get("resample", 2)), "bilinear"),
    }


def _transformers(job: Job, folder: Path, config: dict[str, Any]) -> Converted:
    import torch
    from transformers import AutoModelForImageClassification

    architectures = config.get("architectures") or ["ForImageClassification"]
    if not job.trust_code and not any("ImageClassification" in name for name in architectures):
        raise Refusal(f"The model is a {architectures[0]}. bdscan scans image classifiers.")
    if not any(folder.glob("*.safetensors")) and torch.__version__ < "2.10":
        job.require_trust("a pickle, and torch before 2.10 cannot load one safely", "safetensors")
    model, loading = AutoModelForImageClassification.from_pretrained(
        folder,
        trust_remote_code=job.trust_code,
        attn_implementation="eager",
        output_loading_info=True,
    )
    if missing := sorted(loading["missing_keys"]):
        raise Refusal(
            f"The weights lack {missing[0]}, which would be left random. Scan the fine-tuned"
            " classifier, not its backbone."
        )
    names = [str(name) for _, name in sorted(model.config.id2label.items())]
    declared = {"size": _sides(config.get("image_size")), **_preprocessing(job, folder)}
    declared["names"] = [] if all(re.fullmatch(r"LABEL_\d+", name) for name in names) else names
    return from_torch.export(model, job, declared)


def run(job: Job) -> Converted:
    folder = Path(job.path)
    config = json.loads((folder / "config.json").read_text(encoding="utf-8-sig"))
    if "auto_map" in config:
        job.require_trust("code of its own (auto_map in config.json)", "ONNX")
    is_timm = "architecture" in config and config.get("model_type") is None
    return (_timm if is_timm else _transformers)(job, folder, config)
