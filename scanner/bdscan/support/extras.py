"""The optional parts of an installation, and the commands that add them."""

import shlex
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


def pip(action: str, *packages: str) -> str:
    """The command that installs in bdscan's own environment, or uninstalls from it."""
    names, yes = shlex.join(packages), " -y" * (action == "uninstall")
    match (_tool() or "").partition(" ")[0]:
        case "uv":
            return f"uv pip {action} --python {shlex.quote(sys.prefix)} {names}"
        case "pipx":
            return f"pipx runpip bdscan {action}{yes} {names}"
    return f"pip {action}{yes} {names}"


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
