"""A Hugging Face folder, of transformers or of timm, with what its processor makes of a picture."""

from __future__ import annotations

import json
import traceback
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bdscan_converters import from_torch, torch_checkpoints, torch_libraries, torch_pickles
from bdscan_converters.job import PROBE_PICTURE, Converted, Job, Refusal, records

_CONFIGS = ("preprocessor_config.json", "processor_config.json")
# Each only sets a size, a rate, or a choice among timm's own layers.
_TIMM_ARGUMENTS = set(
    """act_layer aa_layer attn_drop_rate avg_down base_width cardinality channel_multiplier channels
    class_token conv_bias conv_mlp depth depth_multiplier depths dims drop_block_rate drop_path_rate
    drop_rate dynamic_img_pad dynamic_img_size embed_dim embed_dims fc_norm final_norm global_pool
    head_hidden_size head_init_scale head_norm_first img_size in_chans init_values kernel_sizes
    layers ls_init_value mlp_ratio mlp_ratios no_embed_class norm_eps norm_layer num_classes
    num_features num_heads output_stride pad_type patch_drop_rate patch_size pos_drop_rate pos_embed
    pre_norm proj_bias proj_drop_rate qk_norm qkv_bias reg_tokens stem_size stem_type stem_width
    strict_img_size use_grn window_size zero_init_last""".split()
)


def _risks(config: dict[str, Any]) -> Iterator[str]:
    """transformers also hands parts of its config to timm."""
    for record in records(config):
        if "auto_map" in record:
            yield "code of its own (auto_map in config.json)"
        if record.get("quantization_config"):
            yield "weights for a quantisation library"
        if any(":" in str(record.get(key)) for key in ("architecture", "backbone")):
            yield "an architecture from another source"
        for key in ("model_args", "backbone_kwargs"):
            for name in sorted(set(record.get(key) or ()) - _TIMM_ARGUMENTS):
                yield f"the argument {name} for timm"


def _timm(job: Job, file: Path, config: dict[str, Any]) -> Converted:
    import timm.data
    from safetensors.torch import load_file

    name, arguments = str(config["architecture"]), dict(config.get("model_args") or {})
    own = config.get("pretrained_cfg", config)
    if (classes := config.get("num_classes", own.get("num_classes"))) is not None:
        arguments["num_classes"] = classes
    if "global_pool" in config:
        arguments.setdefault("global_pool", config["global_pool"])
    # timm takes the channels and the size from these. The rest of it can name files.
    shape = {key: own[key] for key in ("input_size", "fixed_input_size") if key in own}
    model = torch_libraries.build("timm", name, pretrained_cfg_overlay=shape, **arguments)
    loaded = load_file(file) if file.suffix == ".safetensors" else torch_pickles.load(job, file)[0]
    sets = list(torch_checkpoints.sets_in(loaded).values())
    if len(sets) != 1:
        raise Refusal(f"{file.name} is a training checkpoint. Name it, with --arch timm:{name}.")
    try:
        model.load_state_dict(torch_checkpoints.tidied(sets[0]))
    except RuntimeError as error:
        detail = " ".join(str(error).split()[6:])[:160]
        raise Refusal(f"The weights do not fit {name} ({detail}). Check config.json.") from error

    names = config.get("label_names")
    if not names and "in1k" in str(own.get("tag")) and model.num_classes == 1000:
        names = timm.data.ImageNetInfo().label_descriptions()
    declared = torch_libraries.declared_by_timm({**model.pretrained_cfg, **own})
    declared["names"] = names if isinstance(names, list) else []
    return from_torch.export(model, job, declared)


def _staged(job: Job, config: dict[str, Any]) -> Path:
    """A folder with only the weights that are meant, since transformers would choose for itself."""
    folder, stage = Path(job.path), Path("staged").absolute()
    stage.mkdir()
    names = {name: name for name in _CONFIGS if (folder / name).is_file()}
    names |= {file.name: file.name for file in folder.glob("*.py") if job.trust_code}
    usual = "model.safetensors" if ".safetensors" in job.entry else "pytorch_model.bin"
    if job.entry.endswith(".json"):
        shards = json.loads((folder / job.entry).read_bytes())["weight_map"].values()
        names |= {name: name for name in shards}
        usual += ".index.json"
    for name, source in {**names, usual: job.entry}.items():
        try:
            (stage / name).symlink_to(folder / source)
        except OSError:  # Windows lets few users make links
            (stage / name).write_bytes((folder / source).read_bytes())
    # These choose the weights' file, and kernels to download.
    for record in records(config):
        for key in list(record):
            if key.startswith("_") or key.endswith(("_implementation", "transformers_weights")):
                del record[key]
    (stage / "config.json").write_text(json.dumps(config), encoding="utf-8")
    return stage


def _processed(job: Job, folder: Path) -> dict[str, Any] | None:
    """The real processor's config, and its work on one picture. None if it does not run."""
    from PIL import Image
    from transformers import AutoImageProcessor

    try:
        processor = AutoImageProcessor.from_pretrained(folder, trust_remote_code=job.trust_code)
        values = np.asarray(processor(Image.open(PROBE_PICTURE))["pixel_values"][0], np.float32)
        return {"config": json.loads(processor.to_json_string()), "pixel_values": values.tolist()}
    except Exception:
        traceback.print_exc()
        return None


def _transformers(job: Job, config: dict[str, Any]) -> Converted:
    import torch
    from transformers import AutoModelForImageClassification

    architectures = config.get("architectures") or ["ForImageClassification"]
    if not job.trust_code and not any("ImageClassification" in name for name in architectures):
        raise Refusal(f"The model is a {architectures[0]}. bdscan scans image classifiers.")
    if ".safetensors" not in job.entry and torch.__version__ < "2.10":
        job.require_trust("a pickle, and torch before 2.10 cannot load one safely", "safetensors")
    folder = _staged(job, config)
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
    processed = _processed(job, folder)
    size = np.shape(processed["pixel_values"])[-2:] if processed else config.get("image_size")
    declared = {"size": np.ravel(size).tolist() if size else None}
    return replace(from_torch.export(model, job, declared), processor=processed)


def run(job: Job) -> Converted:
    config = json.loads(Path(job.path, "config.json").read_text(encoding="utf-8-sig"))
    for risk in _risks(config):
        job.require_trust(risk, "ONNX")
    if "architecture" in config and config.get("model_type") is None:
        return _timm(job, Path(job.path, job.entry), config)
    return _transformers(job, config)
