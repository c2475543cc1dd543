"""Fetch `hf://owner/name[@revision]` into the Hugging Face client's own cache."""

from __future__ import annotations

from pathlib import Path

from huggingface_hub import snapshot_download

from bdscan_converters.job import Job, Refusal, first_line

# Many repositories hold the same weights several times. The first kind that is there is enough.
_WEIGHTS = (["model*.safetensors*"], ["pytorch_model*.bin*"], ["*.onnx", "*.onnx_data"])


def run(job: Job) -> dict[str, str]:
    name, _, revision = job.path.removeprefix("hf://").strip("/").partition("@")
    always = ["config.json", "preprocessor_config.json", *(["*.py"] if job.trust_code else [])]
    for patterns in _WEIGHTS:
        try:
            folder = snapshot_download(
                name, revision=revision or None, allow_patterns=always + patterns
            )
        except Exception as error:
            raise Refusal(
                f"Cannot download {job.path} ({first_line(error)}). Check the name and the"
                " network, and set HF_TOKEN for a private model."
            ) from error
        if any(Path(folder).rglob(patterns[0])):
            return {"folder": str(folder)}
    raise Refusal(f"{job.path} holds no torch or ONNX weights. Download its model file by hand.")
