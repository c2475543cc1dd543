"""What NVIDIA's driver says of itself, and the remedy for each way in which CUDA fails."""

import ctypes
import os
import platform
import sys
from collections.abc import Iterable
from functools import cache

from bdscan.support import extras

NO_PROVIDER = "this onnxruntime was built without CUDA"
NO_DRIVER = "there is no NVIDIA driver"
HAS_WHEEL = platform.machine() in ("x86_64", "AMD64") and sys.platform != "darwin"

_CUDA_12 = extras.pip("install", "onnxruntime-gpu[cuda,cudnn]==1.23.*")
# For a driver that will not tell. A batch that is too large is halved.
_SMALL_GPU = 4 * 2**30
_REMEDIES = {
    ("no cuda-capable device",): (
        "Make a GPU visible: check CUDA_VISIBLE_DEVICES, and give a container --gpus all."
    ),
    ("invalid device",): "Choose a GPU that `nvidia-smi -L` lists, with --device cuda:N.",
    ("no kernel image", "arch_mismatch"): (
        f"This onnxruntime has no code for the GPU. For one older than sm_75, try {_CUDA_12}."
    ),
    ("busy or unavailable", "out of memory", "alloc_failed", "failed to allocate"): (
        "Another process holds the GPU or its memory: see `nvidia-smi`."
    ),
    ("driver combination", "forward compatibility"): (
        "The driver's library and its kernel module differ. Restart the machine."
    ),
}
_NO_LIBRARY = ("cannot open shared object", "which is missing")


@cache
def _driver() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return None


def has_driver() -> bool:
    return _driver() is not None


def _ask(function: str, *arguments: object) -> bool:
    call = getattr(_driver(), function, None)
    return call is not None and call(*arguments) == 0


def _newest_cuda() -> int | None:
    """The major version that the driver supports."""
    version = ctypes.c_int()
    _ask("cuDriverGetVersion", ctypes.byref(version))
    return version.value // 1000 or None


def memory(device: str) -> int:
    """All of the GPU's bytes. The free ones vary, and batches and results would vary with them."""
    handle, total = ctypes.c_int(), ctypes.c_size_t()
    number = int(device.partition(":")[2] or 0)
    if _ask("cuInit", 0) and _ask("cuDeviceGet", ctypes.byref(handle), number):
        _ask("cuDeviceTotalMem_v2", ctypes.byref(total), handle)
    return total.value or _SMALL_GPU


def reinstall(wheels: Iterable[str] = ("onnxruntime", "onnxruntime-gpu")) -> str:
    right = "onnxruntime-gpu" if HAS_WHEEL else "onnxruntime"
    return f"{extras.pip('uninstall', *list(wheels) or [right])} && {extras.pip('install', right)}"


def remedy(trouble: str, built_for: int | None) -> str:
    """`built_for` is the major version of CUDA that onnxruntime needs."""
    if trouble == NO_PROVIDER:
        return f"Run {reinstall()}." if HAS_WHEEL else "CUDA is supported on x86-64 only."
    if trouble == NO_DRIVER:
        return "Install NVIDIA's driver if there is a GPU; nvidia-smi must work."
    said, newest = trouble.lower(), _newest_cuda()
    # An old driver comes first: installing libraries for it would only lead to the next error.
    if "driver version is insufficient" in said or (newest and built_for and newest < built_for):
        update = f"Update NVIDIA's driver to one for CUDA {built_for or 13}"
        return f"{update}, or stay with CUDA 12: {_CUDA_12}." if newest == 12 else f"{update}."
    if any(sign in said for sign in _NO_LIBRARY):
        return extras.how_to_install("cuda")
    known = (text for signs, text in _REMEDIES.items() if any(sign in said for sign in signs))
    return next(known, "Check that `nvidia-smi` works, and that the `cuda` extra is installed.")
