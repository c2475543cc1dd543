"""The optional parts of an installation, and the commands that add them."""

import sys
from pathlib import Path

PACKAGES = {
    "torch": ("torch", "torchvision", "timm", "safetensors", "onnxscript", "onnx2fx"),
    "hub": ("torch", "timm", "transformers", "huggingface-hub"),
    "tensorflow": ("tensorflow", "tf2onnx", "tf-keras"),
    "sklearn": ("scikit-learn", "skl2onnx", "skops"),
    "jax": ("jax", "flax", "jax2onnx"),
    "paddle": ("paddlepaddle", "paddle2onnx", "packaging", "setuptools"),
}
# jax2onnx would replace the GPU wheel of onnxruntime, and paddle2onnx pins an old onnx.
APART = ("jax", "paddle")
# By the file that each leaves in a tool's environment.
_TOOLS = {
    "uv-receipt.toml": "uv tool install --force",
    "pipx_metadata.json": "pipx install --force",
}


def _tool() -> str | None:
    return next((line for mark, line in _TOOLS.items() if Path(sys.prefix, mark).exists()), None)


def command(extra: str) -> str:
    if extra in APART:
        return f"python3 -m venv {extra}-env && {extra}-env/bin/pip install " + " ".join(
            PACKAGES[extra]
        )
    return f"{_tool() or 'pip install'} '.[{extra}]'"


def how_to_install(extra: str) -> str:
    if extra in APART:
        return f"Run `{command(extra)}` and pass --converter-python {extra}-env."
    others = ", naming every extra that you need" if _tool() else ""
    return f"Install the `{extra}` extra: run {command(extra)} in bdscan's checkout{others}."
